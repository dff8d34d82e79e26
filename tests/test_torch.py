"""The layer and the function under torch's machinery, against plain eager results."""

import collections
import copy
import io
import pickle

import onnxruntime
import pytest
import torch
from torch import nn
from torch.optim import swa_utils
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchscatter as ts

from .reference import close, rows

VARIANTS = [{}, {"output": "mahalanobis"}, {"group_size": 3, "method": "cholesky", "clip": None}]


def trained(dtype=torch.float32, **options):
    return ts.RobustScatter(6, dtype=dtype, **options).fit(rows(60, 6, seed=9, dtype=dtype) + 1)


def step(module, x, run=None):
    """The output, the gradients and the buffers after one pass."""
    x = x.detach().requires_grad_()
    result = (module if run is None else run)(x)
    loss, inputs = result.double().atan().sum(), [x, *module.parameters()]
    gradients = torch.autograd.grad(loss, inputs, materialize_grads=True)
    return [result, *gradients, *(buffer.clone() for buffer in module.buffers())]


def all_close(actual, expected, tol):
    for one, other in zip(actual, expected, strict=True):
        close(one, other, tol)


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("training", [True, False])
def test_autocast_changes_nothing(training, options, device):
    x, layer = rows(50, 6, dtype=torch.float32, device=device), trained(**options).to(device)
    expected = step(copy.deepcopy(layer).train(training), x)
    with torch.autocast(device, torch.bfloat16):
        all_close(step(layer.train(training), x), expected, 0)


def test_autocast_leaves_the_functions_alone():
    x = rows(50, 6, dtype=torch.float32)

    def results():
        est = ts.robust_scatter(x, weight="t")
        return [est.shrunk_precision, ts.whiten(x, est), ts.mahalanobis(x, est, shrunk=True)]

    expected = results()
    with torch.autocast("cpu", torch.bfloat16):
        all_close(results(), expected, 0)


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_float32_rounded_once(dtype, options, device):
    x, single = rows(50, 6, dtype=dtype, device=device), trained(**options).to(device)
    half = copy.deepcopy(single).to(dtype)
    for training in (True, False):
        result, gradient, *_ = step(half.train(training), x)
        expected, reference, *_ = step(single.train(training), x.float())
        assert result.dtype == gradient.dtype == dtype
        assert result.equal(expected.to(dtype))
        close(gradient, reference, 4 * torch.finfo(dtype).eps)
        assert half.running_covariance.equal(single.running_covariance)


@pytest.mark.parametrize("training", [True, False])
def test_memory_layouts(training):
    x, layer = torch.randn(4, 6, 5, 10).double()[..., ::2], trained(torch.float64).train(training)
    expected = step(copy.deepcopy(layer), x.contiguous())
    all_close(step(copy.deepcopy(layer), x), expected, 1e-9)
    found = step(layer, x.contiguous(memory_format=torch.channels_last))
    all_close(found, expected, 1e-9)
    assert found[0].is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        ("inductor", {"learn_alpha": True}),
        ("aot_eager", {"output": "mahalanobis"}),
        ("aot_eager", {"weight": "huber", "alpha": "auto", "momentum": None, "group_size": 3}),
    ],
)
def test_compile_with_a_changing_batch_size(backend, options):
    torch.compiler.reset()
    layer = trained(torch.float64, **options)
    twin, compiled = (
        copy.deepcopy(layer),
        torch.compile(layer, fullgraph=True, backend=backend, dynamic=True),
    )
    for training in (True, False, True, False):
        layer.train(training), twin.train(training)
        all_close(step(layer, rows(30, 6), compiled), step(twin, rows(30, 6)), 1e-8)
        with torch.compiler.set_stance("fail_on_recompile"):
            all_close(step(layer, rows(41, 6), compiled), step(twin, rows(41, 6)), 1e-8)


def test_compiled_functions_still_warn_and_raise():
    def function(x):
        return ts.whiten(x, ts.robust_scatter(x, max_iter=20))

    torch.compiler.reset()
    compiled, x = torch.compile(function, fullgraph=True, backend="aot_eager"), rows(30, 6)
    close(compiled(x), function(x), 1e-10)
    with pytest.raises(ValueError, match="Row 0 holds NaN"):
        compiled(x * torch.nan)
    hasty = torch.compile(
        lambda x: ts.robust_scatter(x, max_iter=2).scatter, fullgraph=True, backend="aot_eager"
    )
    with pytest.warns(ts.ConvergenceWarning):
        hasty(x)


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize(("training", "strict"), [(False, False), (False, True), (True, False)])
def test_export(training, strict, options):
    layer, x = trained(torch.float64, **options).train(training), rows(37, 6)
    layer.running_covariance.data.mul_(2)
    twin, shapes = copy.deepcopy(layer), [{0: torch.export.Dim.DYNAMIC}]
    program = torch.export.export(layer, (rows(20, 6),), dynamic_shapes=shapes, strict=strict)
    assert training or "linalg_eigh" not in str(program.graph)
    assert training or strict or "ops.torchscatter" not in str(program.graph)
    torch.export.save(program, file := io.BytesIO())
    all_close(step(torch.export.load(file).module(), x)[:2], step(twin, x)[:2], 1e-9)


@pytest.mark.parametrize("options", VARIANTS)
def test_onnx(options):
    layer, x = trained(**options).eval(), 2 * torch.randn(7, 6, 3)
    shapes = [{0: torch.export.Dim.DYNAMIC}]
    program = torch.onnx.export(
        layer, (torch.randn(4, 6, 3),), dynamic_shapes=shapes, dynamo=True, verbose=False
    )
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    close(session.run(None, {"x": x.numpy()})[0], layer(x), 1e-6)


def operations(function):
    with torch.profiler.profile() as profile:
        function()
    return collections.Counter(event.name for event in profile.events())


@pytest.mark.parametrize("compiled", [False, True])
def test_eval_factorises_once(compiled):
    layer, x = trained().eval(), torch.randn(5, 6)
    run = torch.compile(layer, fullgraph=True, backend="aot_eager") if compiled else layer
    run(x)
    layer.running_covariance.mul_(2)
    assert operations(lambda: [run(x) for _ in range(3)])["aten::linalg_eigh"] == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda layer, other: layer.load_state_dict(other.state_dict()),
        lambda layer, other: layer.load_state_dict(other.state_dict(), assign=True),
        lambda layer, other: layer.running_covariance.data.lerp_(other.running_covariance, 0.5),
        lambda layer, other: layer.train()(torch.randn(20, 6)),
        lambda layer, other: layer.double(),
    ],
)
def test_eval_is_never_stale(change):
    layer, x = trained(clip=None).eval(), rows(5, 6)
    with torch.inference_mode():
        layer(x.float())
    change(layer, ts.RobustScatter(6).fit(3 * torch.randn(50, 6)))
    values, vectors = torch.linalg.eigh(layer.running_covariance[0].double())
    expected = (x - layer.running_location) @ (vectors * values.rsqrt()) @ vectors.T
    close(step(layer.eval(), x)[0], expected, 10 * torch.finfo(layer.weight.dtype).eps)


def test_weight_averaging():
    models = [
        nn.Sequential(nn.Linear(3, 6), nn.Tanh(), ts.RobustScatter(6, ridge=0.1), nn.BatchNorm1d(6))
        for _ in range(2)
    ]
    average, batches = swa_utils.AveragedModel(models[0]).eval(), torch.randn(3, 80, 3)
    for model in models:
        average.update_parameters(model)
    ts.update_running_stats([(batch, None) for batch in batches], average)
    layer = average.module[2]
    features = average.module[:2](batches)
    expected = ts.robust_scatter(features, ridge=0.1, scale="smooth").covariance.mean(0)
    close(layer.running_covariance[0], expected, 1e-4)
    assert (layer.momentum, layer.training, average.module[3].num_batches_tracked) == (
        0.1,
        False,
        3,
    )
    for loader, error in (([], "no batches"), ([batches[0], torch.randn(4, 9)], "shapes")):
        with pytest.raises((RuntimeError, ValueError), match=error):
            ts.update_running_stats(loader, average)
        close(layer.running_covariance[0], expected, 1e-4)


def whitened(x):
    return ts.whiten(x, ts.robust_scatter(x, weight="t"))


@pytest.mark.parametrize("kind", ["function", "training", "eval", "scores"])
def test_torch_func(kind):
    function = {
        "function": whitened,
        "training": ts.RobustScatter(3, track_running_stats=False).double(),
        "eval": ts.RobustScatter(3).double().fit(rows(30, 3)).eval(),
        "scores": ts.RobustScatter(3, "mahalanobis", track_running_stats=False),
    }[kind]
    batch, tangent = rows(3, 9, 3), rows(9, 3, seed=1)
    x, plain = batch[0], torch.autograd.functional

    def loss(x):
        return function(x).sin().sum()

    close(torch.vmap(function)(batch), torch.stack([function(one) for one in batch]), 1e-9)
    gradients = torch.stack([plain.jacobian(loss, one) for one in batch])
    close(torch.vmap(torch.func.grad(loss))(batch), gradients, 1e-8)
    jacobian = plain.jacobian(function, x)
    close(torch.func.jacrev(function)(x), jacobian, 1e-8)
    close(plain.jacobian(function, x, vectorize=True), jacobian, 1e-8)
    close(torch.func.jvp(function, (x,), (tangent,))[1], (jacobian * tangent).sum((-2, -1)), 1e-8)
    hessian = plain.hessian(loss, x)
    close(torch.func.hessian(loss)(x), hessian, 1e-7)
    close(torch.func.jacrev(torch.func.grad(loss))(x), hessian, 1e-7)


def test_vmap_returns_an_estimate_and_runs_an_ensemble():
    x, alphas = rows(30, 6), torch.tensor([0.1, 0.9]).double()
    est = torch.vmap(lambda alpha: ts.robust_scatter(x, alpha=alpha))(alphas)
    close(est.covariance, ts.robust_scatter(x.expand(2, -1, -1), alpha=alphas).covariance, 1e-12)
    layers = [trained(torch.float64, alpha=alpha).eval() for alpha in (0.1, 0.9)]
    results = torch.vmap(lambda state: torch.func.functional_call(layers[0], state, x))(
        torch.func.stack_module_state(layers)
    )
    close(results, torch.stack([layer(x) for layer in layers]), 1e-12)


def test_opcheck():
    calls = {}

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op.namespace == "torchscatter":
                calls[op] = args
            return op(*args, **(kwargs or {}))

    with Recorder():
        for reweight in (True, False):
            step(ts.RobustScatter(3, alpha="auto", weight="huber", reweight=reweight), rows(20, 3))
    names = {op._opname for op in calls}
    assert names >= {"polar", "fixed_point", "linear_solve", "inverse_root", "lyapunov"}
    for op, args in calls.items():
        derivative = op._opname in {
            "polar",
            "fixed_point",
            "linear_solve",
            "inverse_root",
            "lyapunov",
        }
        copies = [
            a.detach().clone().requires_grad_(derivative and a.is_floating_point())
            if torch.is_tensor(a)
            else a
            for a in args
        ]
        torch.library.opcheck(op, tuple(copies))


def test_two_forwards_before_one_backward():
    layer, (first, second) = trained(torch.float64), rows(2, 30, 6).requires_grad_()
    together = torch.autograd.grad(
        layer(first).atan().sum() + layer(second).atan().sum(), [first, second]
    )
    all_close(together, [step(layer, x)[1] for x in (first, second)], 1e-12)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    layer, x = trained(torch.float64, alpha="auto"), rows(30, 6).requires_grad_()
    checkpoint(layer, x, use_reentrant=reentrant).atan().sum().backward()
    all_close([x.grad, layer.weight.grad], step(layer, x)[1:3], 1e-12)


def reloaded(layer):
    torch.save(layer.state_dict(), file := io.BytesIO())
    with torch.device("meta"):
        fresh = ts.RobustScatter(6, weight=ts.Huber(5.0), center=torch.ones(6))
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True), assign=True)
    return fresh.eval()


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda m: pickle.loads(pickle.dumps(m)),
        reloaded,
        nn.SyncBatchNorm.convert_sync_batchnorm,
    ],
)
def test_copies_behave_alike(duplicate):
    layer, x = trained(weight=ts.Huber(5.0), center=torch.ones(6)).eval(), torch.randn(30, 6)
    expected, twin = layer(x), duplicate(layer)
    assert type(twin) is ts.RobustScatter
    assert twin(x).equal(expected)
    assert twin.train()(x).equal(layer.train()(x))


def test_the_meta_device():
    layer = ts.RobustScatter(6, learn_alpha=True, device="meta")
    for training in (True, False):
        assert step(layer.train(training), torch.empty(9, 6, 2, device="meta"))[1].shape == (
            9,
            6,
            2,
        )
    layer.to_empty(device="cpu").reset_parameters()
    torch.testing.assert_close(
        layer.state_dict(), ts.RobustScatter(6, learn_alpha=True).state_dict()
    )


@pytest.mark.parametrize(
    "options", [*VARIANTS, {"alpha": "auto", "weight": "huber"}, {"group_size": 1}]
)
def test_nothing_is_created_on_the_default_device(options):
    x, layer = rows(40, 6), trained(torch.float64, **options)
    x[:25] = x[0]

    def everything(layer):
        est = ts.robust_scatter(x.expand(2, -1, -1), alpha=options.get("alpha", 0.3))
        others = ts.mahalanobis(x, est, shrunk=True), ts.functional.lnsmi(x).scatter
        return [
            *step(layer, x),
            *step(layer.eval(), x),
            *others,
            ts.OutlierDetector().fit(x).p_value(x),
        ]

    torch.manual_seed(0)
    expected = everything(copy.deepcopy(layer))
    torch.manual_seed(0)
    with torch.device("meta"):
        found = everything(layer)
    all_close(found, expected, 0)


@ts.use_backend("torch")
def test_one_host_synchronisation_a_step(monkeypatch):
    reads = collections.Counter()

    def counting(name):
        method = getattr(torch.Tensor, name)
        return lambda *args, **kwargs: (reads.update([name]), method(*args, **kwargs))[1]

    for name in ("item", "tolist", "cpu", "nonzero", "__bool__", "__int__", "__float__"):
        monkeypatch.setattr(torch.Tensor, name, counting(name))

    def measure(tol):
        reads.clear()
        est = ts.robust_scatter(rows(4, 30, 10), center=None, tol=tol)
        return reads.total(), int(est.n_iter.max())

    (few_reads, few_steps), (reads_made, steps) = measure(1e-2), measure(1e-12)
    assert reads_made - few_reads == steps - few_steps > 5
