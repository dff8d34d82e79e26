PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
VENV ?= .venv
TORCH ?= torch==2.13.0
DEVICE ?= cpu
BIN := $(VENV)/bin
KERNELS := $(wildcard torchscatter/_kernels/csrc/*)
COMPILE = $(CXX) -std=c++17 -fopenmp-simd -Wall -Wextra -Werror $(filter %.cpp,$(KERNELS)) \
	-isystem "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')"

.PHONY: demo test test-oldest sanitize lint docs bench

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2

# Every "name>=version" of pyproject.toml becomes "name==version", on the oldest Python.
test-oldest:
	$(OLDEST_PYTHON) -m venv .venv-oldest
	grep -vE '^(bench|requires =)|clang' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/' > .venv-oldest/pins
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/pins --editable '.[test]'
	.venv-oldest/bin/python -m pytest -n 2

# The kernels' tests under AddressSanitizer and UBSan, on a copy of the package. It needs GCC.
sanitize: $(VENV)/.dev
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r torchscatter tests pyproject.toml build/sanitize
	$(COMPILE) -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all -shared -fPIC \
		-o build/sanitize/torchscatter/_kernels/_native.abi3.so
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest --capture=sys tests/test_native.py tests/test_gate.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/clang-format --dry-run -Werror $(KERNELS)
	$(COMPILE) -fsyntax-only

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.speed \
		$(if $(filter cpu,$(DEVICE)),,--only layer --device $(DEVICE))

# One stamp for each extra that has been installed. Installing builds the kernels.
$(VENV)/.%: pyproject.toml setup.py $(KERNELS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet '$(TORCH)' --editable '.[$*]'
	touch $@
