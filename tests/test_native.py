"""The compiled kernels against the torch route, on each instruction set of this machine."""

import copy
import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import types
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchscatter as ts
from torchscatter import functional
from torchscatter.__main__ import _main
from torchscatter._kernels import backend

from .conftest import needs_kernels
from .reference import close, rows

pytestmark = needs_kernels
ERRORS = {torch.float64: 1e-6, torch.float32: 5e-3}


@pytest.fixture(params=backend.INSTRUCTION_SETS)
def instruction_set(request, monkeypatch):
    monkeypatch.setattr(backend, "INSTRUCTION_SETS", [request.param])


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def outcome(name, call):
    """The tensors of a call and whether it warned, or its error."""
    with ts.use_backend(name), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call(), any(w.category is ts.ConvergenceWarning for w in caught)
        except ValueError as error:
            return str(error), True


def agree(call, dtype):
    (found, warned), (expected, should_warn) = (outcome(name, call) for name in ("native", "torch"))
    assert warned == should_warn
    if isinstance(expected, str) or isinstance(found, str):
        assert found == expected
    else:
        for one, other in zip(found, expected, strict=True):
            assert (one.shape, one.dtype) == (other.shape, other.dtype)
            assert one.isnan().equal(other.isnan())
            one, other = one.double().nan_to_num(0), other.double().nan_to_num(0)
            assert (one - other).norm() <= ERRORS[dtype] * (other.norm() + 0.1)


@st.composite
def samples(draw):
    """``(fits, n, p)`` with some fault, and a mask."""
    fits, p = draw(st.integers(1, 3)), draw(st.sampled_from([2, 3, 5, 8, 13, 17, 33]))
    n = draw(st.sampled_from([0, 1, 7, 31, 65, 130, 1100]))
    x = rows(fits, n, p, seed=draw(st.integers(0, 99)), dtype=draw(st.sampled_from(list(ERRORS))))
    fault = draw(
        st.sampled_from([None, None, "ties", "few ties", "offset", "nan", "far", "constant"])
    )
    if fault in ("ties", "few ties"):
        x[:, : n * 3 // 5 if fault == "ties" else n // 10] = x[:, :1].clone()
    elif fault == "offset":
        x += 30
    elif fault == "constant":
        x[0] = 1
    elif fault and n:
        x[0, 0] *= torch.nan if fault == "nan" else 1e20
    return x, (torch.arange(n) % 5 > 0) if draw(st.booleans()) else None


def strided(x, kind):
    if kind == "transposed":
        return x.mT.contiguous().mT
    return x.repeat_interleave(2, -1)[..., ::2] if kind == "gaps" else x


def with_gradients(outputs, inputs):
    loss = sum(
        (y.nan_to_num(0) * torch.linspace(-1, 2, y.numel()).sin().view_as(y)).sum() for y in outputs
    )
    return [*outputs, *torch.autograd.grad(loss, inputs, materialize_grads=True)]


WEIGHTS, LAYOUTS = (
    st.sampled_from(["tyler", "huber", "t"]),
    st.sampled_from([None, "transposed", "gaps"]),
)


@settings(max_examples=120)
@given(
    samples(),
    WEIGHTS,
    LAYOUTS,
    st.sampled_from(["median", None, "given"]),
    st.sampled_from(["auto", 2.0]),
)
def test_the_function(instruction_set, sample, weight, layout, center, data_scale):
    x, mask = sample
    if len(x[0].unique(dim=0)) < x.shape[1] or x.shape[1] == 1 or x.nanmean() > 10:
        center = "median"  # or the rows nearly share one direction, and rounding decides the result
    inputs = [strided(x, layout), x.new_full((len(x),), 0.3), x.new_full((x.shape[2],), 0.5)]
    x, alpha, point = (t.requires_grad_() for t in inputs)
    options = {"weight": weight, "mask": mask, "data_scale": data_scale, "alpha": alpha}

    def call():
        est = ts.robust_scatter(x, center=point if center == "given" else center, **options)
        # In float32, rounding may decide which row the median, and so its gradient, falls on.
        scale = est.scale if x.dtype == torch.float64 else est.scale.detach()
        found = with_gradients([est.location, est.scatter, scale], inputs)
        return [*found, est.weights.log1p(), est.ridge, est.converged]

    agree(call, x.dtype)


@settings(max_examples=120)
@given(
    samples(),
    WEIGHTS,
    st.sampled_from(["rows", "image", "channels last", "sequence", "gaps"]),
    st.sampled_from(
        [
            {},
            {"method": "cholesky", "clip": 0.6},
            {"affine": False, "clip": None},
            {"output": "mahalanobis"},
        ]
    ),
)
def test_the_layer(instruction_set, sample, weight, layout, options):
    (x, mask), (groups, n, p) = sample, sample[0].shape
    x = x.transpose(0, 1).flatten(1)
    if layout in ("image", "channels last", "sequence"):
        shape = (n // 5, 5) if n % 5 == 0 else (1, n)
        x, mask = x.reshape(*shape, groups * p), None if mask is None else mask.view(shape)
        x = {"image": x.mT.contiguous(), "channels last": x.mT, "sequence": x}[layout]
    x = strided(x, layout).requires_grad_()
    options = {"dim": -1 if layout == "sequence" else 1, "weight": weight, **options}
    layer = ts.RobustScatter(groups * p, group_size=p, learn_alpha=True, dtype=x.dtype, **options)

    def call():
        twin = copy.deepcopy(layer)
        y = twin(x, mask)
        assert y.is_contiguous() or not x.is_contiguous()
        return [*with_gradients([y.atan()], [x, *twin.parameters()]), *twin.buffers()]

    agree(call, x.dtype)


@settings(max_examples=60)
@given(
    samples(),
    st.sampled_from(
        [
            (functional.tyler, {}),
            (functional.lnsmi, {"shrinkage": 0.2}),
            (functional.maronna, {"weight": "huber"}),
            (functional.sample_covariance, {}),
            (ts.robust_scatter, {"alpha": "auto", "start": "sample"}),
            (ts.robust_scatter, {"max_iter": 1}),
        ]
    ),
)
def test_the_solvers_inside_the_operators(instruction_set, sample, estimator):
    (x, mask), (fit, options) = sample, estimator
    x = x.double().requires_grad_()

    def call():
        torch.manual_seed(0)
        est = fit(x, mask=mask, **options)
        return [*with_gradients([est.location, est.scatter], [x]), est.alpha, est.converged]

    agree(call, x.dtype)


@pytest.mark.parametrize("shape", [(1, 3001, 40), (7, 150, 9), (1, 700, 130)])
def test_threads_agree_with_torch_and_repeat_bit_for_bit(
    instruction_set, three_threads, shape, routes
):
    x = rows(*shape).transpose(0, 1).flatten(1).requires_grad_()

    def call():
        layer = ts.RobustScatter(x.shape[1], group_size=shape[2]).double()
        return with_gradients([layer(x), ts.robust_scatter(x).scatter], [x])

    with ts.use_backend("native"):
        first, second = call(), call()
    assert set(routes()) == {"native route"}
    torch.testing.assert_close(second, first, rtol=0, atol=0)
    agree(call, x.dtype)


def test_a_median_on_a_repeated_row_is_that_row(instruction_set, routes):
    x = rows(500, 8, dtype=torch.float32)
    x[200:] = x[0]
    assert ts.robust_scatter(x).location.equal(x[0])
    assert routes() == ["native route"]


def fit_in_a_child(x, queue):
    queue.put(ts.robust_scatter(x).scatter.tolist())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_forked_child_does_not_wait_for_its_parents_threads(three_threads):
    x, context = rows(4000, 8), multiprocessing.get_context("fork")
    expected, queue = ts.robust_scatter(x).scatter, context.Queue()
    (child := context.Process(target=fit_in_a_child, args=(x, queue), daemon=True)).start()
    close(torch.tensor(queue.get(timeout=60), dtype=x.dtype), expected, 1e-9)
    child.join()


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="no signals")
def test_a_long_batch_lets_threads_run_and_can_be_interrupted(three_threads, monkeypatch):
    """The other thread needs the GIL to see the first fit end. Its signal must spare the last."""
    kernels, statuses = backend.EXTENSION, []

    def interrupt(status):
        while status[0] < 0:
            time.sleep(0.001)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    def run(*args):
        status = (ctypes.c_int32 * args[-1]["fits"]).from_address(args[-1]["status"][0])
        status[:] = [-1] * len(status)
        statuses.append(status)
        threading.Thread(target=interrupt, args=statuses, daemon=True).start()
        try:
            kernels.run(*args)
        finally:
            statuses[0] = list(status)

    monkeypatch.setattr(backend, "EXTENSION", types.SimpleNamespace(run=run))
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)  # SIGINT may be ignored
    with pytest.raises(KeyboardInterrupt):
        ts.robust_scatter(torch.randn(1, 2000, 64).expand(10_000, -1, -1))
    signal.signal(signal.SIGUSR1, before)
    assert statuses[0][-1] == -1


@pytest.mark.skipif(
    sys.platform != "linux" or "ASAN_OPTIONS" in os.environ, reason="needs a plain Linux process"
)
def test_a_failed_allocation_is_an_exception():
    program = (
        "import resource, torch, torchscatter as ts\n"
        "x = torch.randn(1, 90).expand(20_000_000, -1)\n"
        "ts.robust_scatter(torch.randn(5000, 8))\n"
        "size = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (size + 2**30,) * 2)\n"
        "try: ts.robust_scatter(x)\n"
        "except MemoryError: print(bool(ts.robust_scatter(torch.randn(50, 3)).converged))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True\n"


def test_without_the_kernels_all_but_native_works(monkeypatch, capsys, routes):
    def version():
        with pytest.raises(SystemExit):
            _main(["--version"])
        return capsys.readouterr().out

    assert "native backend" in version()
    monkeypatch.setattr(backend, "EXTENSION", None)
    assert "torch backend" in version()
    assert ts.robust_scatter(rows(20, 3)).converged
    assert routes() == ["torch route: the compiled kernels are not installed"]
    with pytest.raises(RuntimeError, match="Reinstall"), ts.use_backend("native"):
        pass
