"""No global setting changes a result, and no call changes a setting."""

import concurrent.futures
import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special
from torch._dynamo.backends.common import aot_autograd

import torchscatter as ts
from torchscatter import functional, simulation, theory
from torchscatter._fit import kept
from torchscatter._math import products

from .devices import Watch
from .reference import close, rows

per_backend = pytest.mark.skipif(
    not hasattr(torch.backends.cuda.matmul, "fp32_precision"), reason="torch has one setting"
)


def layer(training=True, **options):
    module = ts.RobustScatter(64, dtype=torch.float32, **options).fit(X)
    return module.train(training)


def applied(x):
    est = ts.robust_scatter(x, weight="t", alpha="auto", generator=torch.Generator().manual_seed(0))
    distances = ts.mahalanobis(x, est) + ts.mahalanobis(x, est, shrunk=True)
    return ts.whiten(x, est) * distances[:, None]


X = (rows(1100, 40) @ rows(40, 64, seed=1)).float()
TIED = torch.cat([X[:100], X[:1].expand(150, -1)])
ENTRY_POINTS = {
    "training": lambda x: layer()(x),
    "tiny ridge": lambda x: layer(ridge=1e-5, method="cholesky")(x),
    "groups": lambda x: layer(group_size=16, learn_alpha=True)(x),
    "scores": lambda x: layer(output="mahalanobis")(x),
    "eval": lambda x: layer(False)(x),
    "inference": lambda x: x * torch.no_grad()(layer(False))(x),
    "ties": lambda x: layer()(x[:250] * 0 + TIED),
    "functions": applied,
    "lnsmi": lambda x: functional.lnsmi(x[:, :30], pilot="spatial_sign", start="sample").covariance,
    "efron_morris": lambda x: functional.efron_morris(x[:, :30]),
    "theory": lambda x: theory.penalized_objective(x, torch.eye(64, dtype=x.dtype), 0.5),
    "detector": lambda x: (d := ts.OutlierDetector().fit(x))(x) * d.p_value(100 * x).add(1),
}
every_entry_point = pytest.mark.parametrize("function", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


def results(function):
    """The value, its gradient, and a second derivative."""
    x = X.clone().requires_grad_()
    value = function(x)
    (first,) = torch.autograd.grad(value.atan().sum(), x, retain_graph=True)
    (again,) = torch.autograd.grad(value.atan().sum(), x, create_graph=True)
    return value, first, *torch.autograd.grad(again.square().sum(), x)


@contextlib.contextmanager
def changed(get, put, value):
    before = get()
    put(value)
    try:
        yield
        assert get() == value
    finally:
        put(before)


def matmul_precision(value):
    return changed(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, value)


SETTINGS = {
    "bfloat16 products": lambda: matmul_precision("medium"),
    "float64 default": lambda: changed(
        torch.get_default_dtype, torch.set_default_dtype, torch.double
    ),
    "half default": lambda: changed(torch.get_default_dtype, torch.set_default_dtype, torch.half),
    "deterministic": lambda: changed(
        torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms, True
    ),
    "numpy errors": lambda: np.errstate(all="raise"),
    "scipy errors": lambda: special.errstate(all="raise"),
}


@every_entry_point
def test_settings_change_nothing(function):
    expected = results(function)
    for name, setting in SETTINGS.items():
        with setting():
            assert all(map(torch.equal, results(function), expected)), name


@every_entry_point
def test_no_product_runs_in_tf32_and_deterministic_cuda_refuses_no_operator(function):
    with matmul_precision("high"), Watch() as watch:
        results(function)
    assert "aten.bmm.default" in watch.operators
    assert watch.tf32_products == 0
    assert not [name for name in watch.operators if "median.dim" in name or "kthvalue" in name]


def test_the_watch_sees_tf32():
    with matmul_precision("high"), Watch() as watch:
        X.T @ X
    assert watch.tf32_products == 1


@pytest.mark.parametrize("training", [True, False])
def test_a_compiled_graph_holds_no_unshielded_product(training):
    graphs = []

    def keep(graph, _):
        values = [(str(node.target), node.meta.get("val")) for node in graph.graph.nodes]
        graphs.append({name for name, value in values if getattr(value, "dtype", 0) == X.dtype})
        return torch._functorch.aot_autograd.make_boxed_func(graph)

    torch.compiler.reset()
    backend = aot_autograd(fw_compiler=keep)
    compiled = torch.compile(layer(training), fullgraph=True, backend=backend)
    compiled(X.clone().requires_grad_()).sin().sum().backward()
    assert len(graphs) == 2
    for names in graphs:
        assert {name for name in names if "mm." in name} == {"torchscatter.bmm.default"}


@per_backend
def test_an_inherited_precision_stays_inherited():
    matmul = torch.backends.cuda.matmul
    matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    try:
        with Watch() as watch:
            results(ENTRY_POINTS["training"])
        assert (watch.tf32_products, matmul.fp32_precision) == (0, "tf32")
    finally:
        torch.backends.fp32_precision = "none"
    assert matmul.fp32_precision == "none"


def test_the_precision_comes_back_after_errors_and_threads():
    expected = ts.robust_scatter(X).scatter
    with matmul_precision("medium"), concurrent.futures.ThreadPoolExecutor(4) as pool:
        for est in pool.map(ts.robust_scatter, [X] * 12):
            close(est.scatter, expected, 1e-6)
        with pytest.raises(ValueError, match="NaN"):
            ts.robust_scatter(X * torch.nan)


@pytest.mark.parametrize("name", SETTINGS)
def test_simulations_ignore_the_settings(name):
    def run():
        return simulation.compare_estimators(simulation.Setting(5), trials=4, dtype=torch.float32)

    expected = run()
    with SETTINGS[name]():
        assert run() == expected


def wide_batches():
    """Each call that solves a batch of systems with more than 150 unknowns."""
    x = rows(800, 160).requires_grad_()
    with ts.use_backend("torch"):
        scatter = ts.robust_scatter(x.view(2, 400, 160)).scatter
        yield torch.autograd.grad(scatter.sin().sum(), x)[0]
    x = x.detach()
    yield theory.penalized_objective(x, scatter.detach(), 0.1)
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(320, dtype=x.dtype))
    yield ts.convert_batchnorm(model, data=[x.view(400, 320)], group_size=160)[0].colouring.data
    detector = ts.OutlierDetector(missing="ignore").fit(x)
    yield detector(x[:4].index_fill(1, torch.arange(155), torch.nan))
    copies = torch.cat([torch.arange(320) // 160, torch.arange(2, 482)])
    size, everyone = x.new_full((1, 1), 800), torch.ones(1, 800, dtype=torch.bool)
    yield kept.leave_copies_out(x[None] / 4, everyone, copies[None], size, size * 0)


def test_a_chosen_number_of_threads_does_not_hang_wide_batches(tmp_path):
    """MKL's LU never returns from them once ``set_num_threads`` was called, as Lightning does."""
    program = (
        "import sys, torch; from tests.test_global_state import wide_batches;"
        "torch.set_num_threads(2); torch.save(list(wide_batches()), sys.argv[1])"
    )
    command = [sys.executable, "-c", program, tmp_path / "found.pt"]
    root = Path(__file__).parents[1]
    subprocess.run(command, check=True, timeout=120, cwd=root, stdout=subprocess.DEVNULL)
    for found, expected in zip(torch.load(tmp_path / "found.pt"), wide_batches(), strict=True):
        close(found, expected, 1e-6)


@pytest.mark.parametrize("p", [5, 70])
def test_systems_of_any_width_are_solved_as_by_numpy(p):
    matrices, right = rows(2 * p, p).view(2, p, p), rows(2 * p, 3, seed=1).view(2, p, 3)
    expected = np.linalg.solve(matrices.numpy(), right.numpy())
    close(products.solve(matrices, right), torch.from_numpy(expected), 1e-9)
