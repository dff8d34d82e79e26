"""``steps=k``: the same fit, with no look at any value."""

import copy

import pytest
import torch
from scipy import linalg
from torch._dynamo.backends.common import aot_autograd
from torch._subclasses import FakeTensorMode

import torchscatter as ts
from benchmarks import launches
from benchmarks.counting import count
from benchmarks.features import cnn_features

from .conftest import needs_cuda
from .reference import PAPER, close, paper_loop, rows

OPTIONS = [
    {},
    {"group_size": 3, "method": "cholesky", "momentum": None},
    {"weight": "huber", "clip": None, "center": None},
    {"weight": "t", "learn_alpha": True, "track_running_stats": False},
    {"output": "mahalanobis", "reweight": False, "center": torch.ones(6)},
    {"group_size": 1, "alpha": torch.full((6,), 0.5)},
]
each_option = pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))


def step(layer, x, mask=None, call=None):
    x = x.detach().requires_grad_()
    y = (layer if call is None else call)(x, mask)
    return y, *torch.autograd.grad(y.nan_to_num(0).sin().sum(), [x, *layer.parameters()])


def pair(steps, dtype=torch.float64, **options):
    return [ts.RobustScatter(6, steps=k, dtype=dtype, **options) for k in (steps, None)]


@pytest.mark.parametrize("weight", ["tyler", "huber", "t"])
def test_many_steps_reach_the_papers_fixed_point(weight):
    x = rows(80, 5)
    est = ts.robust_scatter(x, weight=weight, steps=40, **PAPER)
    close(est.scatter, paper_loop(x, 0.3, weight), 1e-9)
    assert (est.n_iter, est.converged) == (40, True)
    assert not ts.robust_scatter(x, weight=weight, steps=1, **PAPER).converged


@each_option
@pytest.mark.parametrize("masked", [False, True])
def test_many_steps_match_the_converging_layer_in_both_modes(options, masked):
    (fixed, converging), x = pair(50, **options), rows(90, 6)
    mask = torch.rand(90) < 0.8 if masked else None
    for training in (True, False):
        for found, expected in zip(
            *(step(m.train(training), x, mask) for m in (fixed, converging)), strict=True
        ):
            close(found, expected, 1e-7)
    torch.testing.assert_close(fixed.state_dict(), converging.state_dict())


@pytest.mark.parametrize("group_size", [None, 16])
def test_six_steps_suffice_on_real_features(group_size):
    for x in (torch.randn(256, 32), *cnn_features(32)):
        layers = (ts.RobustScatter(32, group_size=group_size, steps=k) for k in (6, None))
        found, expected = (step(layer, x) for layer in layers)
        assert (found[0] - expected[0]).norm() < 0.01 * expected[0].norm()
        assert (found[1] - expected[1]).norm() < 0.03 * expected[1].norm()


@pytest.mark.parametrize(
    ("shape", "error"), [((256, 64), 5e-3), ((4096, 8), 5e-3), ((48, 32), 0.01)]
)
def test_long_steps_do_not_spoil_an_easy_gradient(shape, error):
    x = torch.randn(shape) + 5  # the seed is that of the loss, so most of the gradient cancels
    found, expected = (launches.step(ts.RobustScatter(shape[1], steps=k), x)[1] for k in (6, None))
    assert (found - expected).norm() < error * expected.norm()


@pytest.mark.parametrize(
    ("dtype", "spread", "error"), [(torch.float32, 1e6, 1e-4), (torch.float64, 1e10, 1e-9)]
)
def test_the_root_without_eigh(dtype, spread, error):
    layer = ts.RobustScatter(12, steps=1, clip=None, dtype=dtype).eval()
    variances = torch.logspace(0, 1, 12, spread, dtype=dtype)
    layer.running_covariance.copy_(variances.diag())
    close(layer(variances.sqrt().diag()), torch.eye(12), error)
    layer.running_covariance.copy_(covariance := rows(40, 12).T.cov())
    close(layer(torch.eye(12, dtype=dtype)), linalg.inv(linalg.sqrtm(covariance.numpy())), error)


def awkward(kind):
    x = rows(40, 6, dtype=torch.float32)
    if kind == "not finite":
        x[3, 2], x[5] = torch.nan, torch.inf
    if kind == "far row":
        x[0] = 1e30
    if kind in ("repeated row", "zero rows"):
        x[:25] = x[0] * (kind == "repeated row")
    return {
        "one row": x[:1],
        "no rows": x[:0],
        "equal rows": x[:1].repeat(9, 1),
        "all NaN": x * torch.nan,
    }.get(kind, x)


@pytest.mark.filterwarnings("ignore:RobustScatter got a batch of one row")
@pytest.mark.parametrize(
    "kind",
    [
        "not finite",
        "far row",
        "repeated row",
        "zero rows",
        "one row",
        "no rows",
        "equal rows",
        "all NaN",
    ],
)
def test_awkward_batches_get_the_converging_layers_results(kind):
    layers = pair(12, torch.float32)
    found, expected = (step(layer, awkward(kind)) for layer in layers)
    torch.testing.assert_close(found, expected, rtol=5e-3, atol=5e-3, equal_nan=True)
    torch.testing.assert_close(*(layer.state_dict() for layer in layers), rtol=1e-3, atol=1e-3)
    assert layers[0].worst_residual < 0.01


def test_the_function_cannot_raise_and_says_so_in_converged():
    x = rows(2, 40, 3)
    x[1, 0] = torch.nan
    est = ts.robust_scatter(x, steps=30)
    assert est.converged.tolist() == [True, False]
    close(est.scatter[1], ts.robust_scatter(x[1, 1:]).scatter, 1e-8)
    assert not ts.robust_scatter(x[0], alpha=torch.tensor(2.0), steps=30).converged


@pytest.mark.parametrize(
    "options", [{"alpha": "auto"}, {"reweight": True}, {"output": "mahalanobis"}]
)
def test_options_that_need_a_read_are_refused(options):
    with pytest.raises(ValueError, match="With steps no value is read"):
        ts.RobustScatter(6, steps=6, **options)


def test_the_worst_residual_warns_once_on_entering_eval():
    layer = ts.RobustScatter(6, steps=1)
    layer(rows(50, 6, dtype=torch.float32) * torch.logspace(0, 1, 6))
    worst = layer.worst_residual.clone()
    layer(torch.randn(5000, 6))
    assert layer.worst_residual == worst > 0.06
    with pytest.warns(ts.ConvergenceWarning, match="Raise steps"):
        torch.nn.Sequential(layer).eval()
    assert layer.eval().worst_residual == 0
    layer.train()(1e25 * torch.randn(50, 6))
    with pytest.warns(ts.ConvergenceWarning, match="rescale"):
        layer.eval()


@each_option
@pytest.mark.parametrize("training", [True, False])
def test_nothing_is_read_on_real_fake_or_meta_tensors(options, training):
    layer, x, mask = (
        pair(3, torch.float32, **options)[0].train(training),
        torch.randn(20, 6),
        torch.rand(20) < 2,
    )
    counts = count(lambda: step(layer, x, mask))
    assert (counts.reads, counts.own) == (0, 0)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        twin, fake = copy.copy(layer), mode.from_tensor(x)
        twin._buffers = {
            k: v if v is None else mode.from_tensor(v) for k, v in layer._buffers.items()
        }
        twin.worst_residual = mode.from_tensor(layer.worst_residual)
        assert count(lambda: step(twin, fake), hidden=False).own == 0
    layer.to("meta")
    assert step(layer, x.to("meta"))[1].is_meta


def test_counts_depend_on_neither_groups_nor_rows_and_memory_not_on_steps():
    def operators(n, group_size):
        layer, x = ts.RobustScatter(32, group_size=group_size, steps=6), torch.randn(n, 32)
        return count(lambda: step(layer, x)).operators

    def saved(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.nbytes), lambda _: None
        ):
            ts.RobustScatter(6, steps=steps)(torch.randn(50, 6, requires_grad=True))
        return sum(sizes)

    assert operators(64, 16) == operators(64, 2) == operators(5000, 4)
    assert saved(3) == saved(30) > 0


def test_six_steps_stay_within_their_budget_of_operators():
    """On a GPU each is a launch. The budget is a tenth over the 499 of release 0.3."""
    layer, x = ts.RobustScatter(64, steps=6), torch.randn(256, 64)
    assert count(lambda: launches.step(layer, x)).operators <= 548


def test_the_converging_loop_reads_at_most_eight_times():
    layer, x = ts.RobustScatter(64), torch.randn(256, 64)
    assert 0 < count(lambda: step(layer, x)).reads <= 8


@pytest.mark.parametrize(("options", "precision"), [(OPTIONS[0], "high"), (OPTIONS[3], "highest")])
def test_the_compiler_sees_both_passes_whole(options, precision):
    graphs = []

    def keep(graph, _):
        graphs.append([(str(node.target), node.meta.get("val")) for node in graph.graph.nodes])
        return torch._functorch.aot_autograd.make_boxed_func(graph)

    torch.compiler.reset()
    layer, x = pair(4, torch.float32, **options)[0], rows(70, 6, dtype=torch.float32)
    compiled = torch.compile(layer, fullgraph=True, backend=aot_autograd(fw_compiler=keep))
    expected = step(copy.deepcopy(layer), x)
    torch.set_float32_matmul_precision(precision)
    try:
        torch.testing.assert_close(step(layer, x, call=compiled), expected, rtol=1e-3, atol=1e-3)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert len(graphs) == 2
    nodes = [node for graph in graphs for node in graph]
    assert not [name for name, _ in nodes if "torchscatter" in name or "eigh" in name]
    single = [name for name, value in nodes if "mm." in name and value.dtype == torch.float32]
    assert bool(single) == (precision == "highest")


def test_export_keeps_the_implicit_gradient():
    layer, x = pair(4)[0], rows(30, 6)
    program = torch.export.export(layer, (x, None), strict=False).module()
    close(step(program, x)[1], step(layer, x)[1], 1e-8)


def test_gradcheck_and_vmap():
    x = rows(2, 12, 3).requires_grad_()

    def covariance(x):
        return ts.robust_scatter(x, steps=40).covariance

    assert torch.autograd.gradcheck(covariance, x[0], check_forward_ad=True, fast_mode=True)
    close(torch.func.vmap(covariance)(x), covariance(x), 1e-10)


@needs_cuda
def test_cuda_never_waits_and_a_graph_replays():
    layer, x = ts.RobustScatter(32, group_size=16, steps=6).cuda(), torch.randn(256, 32).cuda()
    with torch.cuda.stream(torch.cuda.Stream()):
        step(layer, x)
    torch.cuda.synchronize()
    torch.cuda.set_sync_debug_mode("error")
    try:
        step(layer, x)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = step(layer, x)
    x.normal_()
    graph.replay()
    torch.testing.assert_close(captured, step(layer, x))
