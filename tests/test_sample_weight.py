"""Row weights, against repeated rows, masks and a plain loop."""

import functools
import logging

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchscatter as ts
from examples import mixture
from torchscatter import functional
from torchscatter._math.quantiles import quantiles

from .conftest import needs_kernels
from .reference import close, rows, weight_function

BACKENDS = ["torch", "auto"]
ESTIMATORS = {
    "robust": ts.robust_scatter,
    "smooth t": functools.partial(ts.robust_scatter, weight="t", scale="smooth"),
    "huber": functools.partial(ts.robust_scatter, weight="huber"),
    "origin": functools.partial(ts.robust_scatter, center=None),
    "tyler": functional.tyler,
    "maronna": functional.maronna,
    "lnsmi": functools.partial(functional.lnsmi, shrinkage=0.2),
    "regularized_tyler": functools.partial(functional.regularized_tyler, shrinkage=0.2),
    "kullback_leibler": functools.partial(functional.kullback_leibler, penalty=0.3, weight="t"),
    "unnormalized_scatter": functional.unnormalized_scatter,
    "renyi": functools.partial(functional.renyi, order=2),
    "sample_covariance": functional.sample_covariance,
    "spatial_sign_covariance": functional.spatial_sign_covariance,
}


def whole_weights(n, seed=0):
    return torch.randint(4, (n,), generator=torch.Generator().manual_seed(seed))


def random_weights(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return 0.2 + torch.rand(shape, generator=generator, dtype=torch.float64)


def same(found, expected, tol=1e-8):
    close(found.covariance, expected.covariance, tol)
    close(found.location, expected.location, tol)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_whole_weights_in_any_unit_act_as_repeats(name, backend):
    for seed, unit in enumerate([1, 0.37, 1e-200, 3e200]):
        x = rows(60 + seed, 2 + seed, seed=seed)
        counts = whole_weights(len(x), seed)
        x[counts == 0] = torch.nan
        with ts.use_backend(backend):
            found = ESTIMATORS[name](x, sample_weight=counts.double() * unit)
            expected = ESTIMATORS[name](x.repeat_interleave(counts, 0))
        same(found, expected)
        close(found.weights.repeat_interleave(counts), expected.weights, 1e-7)
        assert not found.weights[counts == 0].any()


@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    p=st.integers(1, 6),
    is_complex=st.booleans(),
    backend=st.sampled_from(BACKENDS),
    weight=st.sampled_from(["tyler", "huber", "t"]),
    scale=st.sampled_from(["median", "smooth"]),
    center=st.sampled_from(["median", None]),
)
def test_splitting_a_row_and_its_weight_changes_nothing(seed, p, is_complex, backend, **options):
    n = 10 * p + seed % 20
    x = rows(n, p, seed=seed)
    if is_complex:
        x = torch.complex(x, rows(n, p, seed=seed + 1))
    weights = random_weights(n, seed=seed)
    parts = weights * random_weights(n, seed=seed + 1) / 2
    with ts.use_backend(backend):
        whole = ts.robust_scatter(x, sample_weight=weights, **options)
        split = ts.robust_scatter(
            torch.cat([x, x]), sample_weight=torch.cat([parts, weights - parts]), **options
        )
    torch.testing.assert_close(split.covariance, whole.covariance, rtol=1e-7, atol=1e-7)
    torch.testing.assert_close(split.location, whole.location, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("backend", BACKENDS)
def test_reweighting_selects_by_weight(backend):
    x = torch.randn(300, 4, dtype=torch.float64)
    x[:180] = 20 + 0.5 * x[:180]  # They are most of the rows, but a tenth of the weight.
    weights = random_weights(300) * torch.where(torch.arange(300) < 180, 0.07, 1)
    with ts.use_backend(backend):
        est = ts.robust_scatter(x, sample_weight=weights, reweight=True)
    assert not est.weights[:180].any()
    assert est.weights[180:].mean() > 0.9
    kept = weights * est.weights
    close(est.location, kept @ x / kept.sum(), 1e-9)
    expected = x.T.cov(correction=0, aweights=kept)
    close(est.scatter, 4 * expected / expected.trace(), 1e-4)


def test_soft_em_finds_the_clusters_that_the_sample_covariance_loses():
    x, components = mixture.draw()
    accuracy = {}
    for name, estimator in mixture.ESTIMATORS.items():
        _, responsibilities = mixture.soft_em(x, mixture.MEANS + 0.5, estimator)
        accuracy[name] = (responsibilities.argmax(0)[:900] == components).double().mean()
    assert accuracy["robust scatter"] > 0.98
    assert accuracy["sample covariance"] < 0.8


def awkward(kind):
    x = rows(41, 1 if kind == "one feature" else 3)
    counts = whole_weights(len(x))
    if kind == "one heavy row":
        counts[0] = 100
    elif kind == "ties":
        x = (2 * x).round().clamp_min(0)
    elif kind == "a line":
        x = x[:, :1] * torch.tensor([1.0, 2, 3]) + 1e-4 * x
    elif kind == "a huge row":
        x[counts.argmax()] = 1e200
    return x, counts


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["one feature", "one heavy row", "ties", "a line", "a huge row"])
def test_awkward_rows_and_their_gradients_act_as_repeats(kind, backend):
    x, counts = awkward(kind)
    x.requires_grad_()
    ridge = 0.01 if kind == "a line" else 0
    with ts.use_backend(backend):
        found = ts.robust_scatter(x, sample_weight=counts, ridge=ridge)
        expected = ts.robust_scatter(x.repeat_interleave(counts, 0), ridge=ridge)
    same(found, expected, 1e-6)
    losses = (est.covariance.sum() + est.location.sum() for est in (found, expected))
    close(*(torch.autograd.grad(loss, x)[0] for loss in losses), 1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("weight", ["tyler", "huber", "t"])
def test_fractional_weights_follow_a_plain_loop(weight, backend):
    x = rows(50, 4)
    mass = random_weights(50).requires_grad_()
    eye = torch.eye(4, dtype=x.dtype)
    location = x.mean(0)
    for _ in range(150):
        pulls = mass / (x - location).norm(dim=1)
        location = pulls @ x / pulls.sum()
    z = x - location
    scatter = eye
    for _ in range(150):
        distances = (z @ (0.7 * scatter.inverse() + 0.3 * eye) * z).sum(1)
        total = (z.T * mass * weight_function(weight, 4)(distances)) @ z
        scatter = 4 * total / total.trace()
    with ts.use_backend(backend):
        est = ts.robust_scatter(x, sample_weight=mass, weight=weight, ridge=0, data_scale=1.0)
    probe = rows(5, 4, seed=1)
    found = torch.cat([est.scatter, est.location[None]])
    expected = torch.cat([scatter, location[None]])
    close(found, expected, 1e-8)
    close(*(torch.autograd.grad(y, mass, probe)[0] for y in (found, expected)), 1e-7)


@pytest.mark.parametrize(
    "fit",
    [
        lambda x, **how: (
            ts.robust_scatter(
                x, alpha="auto", generator=torch.Generator().manual_seed(0), **how
            ).covariance
        ),
        lambda x, **how: ts.robust_scatter(x, steps=6, **how).covariance,
        lambda x, **how: ts.robust_scatter(x, reweight=True, **how).covariance,
        lambda x, **how: functional.lnsmi(x, **how).covariance,
        lambda x, **how: functional.lnsmi(x, pilot="spatial_sign", **how).covariance,
        functional.efron_morris,
    ],
)
@pytest.mark.parametrize("p", [3, 20])
def test_equal_weights_and_zeros_are_a_mask(fit, p):
    x = rows(2, 50, p)
    mask = torch.arange(50) < torch.tensor([[50], [32]])
    close(fit(x, sample_weight=0.3 * mask), fit(x, mask=mask), 1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_rules_take_the_effective_number_of_rows(backend):
    weights = 0.9 ** torch.arange(500.0).double()
    size = weights.sum() ** 2 / weights.square().sum()
    with ts.use_backend(backend):
        est = ts.robust_scatter(rows(500, 14), sample_weight=weights)
    close(est.ridge, 0.2 * (2 - size / 14) ** 2, 1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((9, 3), {}),
        ((9, 3), {"scale": "smooth", "weight": "t"}),
        ((7, 4), {"scale": "smooth"}),  # The automatic ridge moves with the weights here.
        ((9, 1), {"scale": "smooth"}),
    ],
)
def test_derivatives_to_second_order(shape, options, backend):
    def fit(x, weights):
        est = ts.robust_scatter(x, sample_weight=weights, tol=1e-13, **options)
        return est.covariance, est.location

    inputs = rows(*shape).requires_grad_(), random_weights(shape[0]).requires_grad_()
    with ts.use_backend(backend):
        assert torch.autograd.gradcheck(fit, inputs, check_forward_ad=backend == "torch")
        assert torch.autograd.gradgradcheck(fit, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["maronna", "lnsmi", "kullback_leibler", "sample_covariance"])
def test_other_estimators_are_differentiable_in_the_weights(name):
    x = rows(12, 3)
    assert torch.autograd.gradcheck(
        lambda weights: ESTIMATORS[name](x, sample_weight=weights).covariance,
        random_weights(12).requires_grad_(),
    )


@needs_kernels
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernels_serve_weights_forward_and_backward(dtype, caplog):
    def run():
        est = ts.robust_scatter(x, sample_weight=weights, scale="smooth")
        return est.covariance, *torch.autograd.grad(est.covariance.square().sum(), (x, weights))

    x = rows(2, 3000, 5, dtype=dtype).requires_grad_()
    weights = (0.97 ** torch.arange(3000.0)).requires_grad_()  # They underflow in float32.
    with ts.use_backend("torch"):
        expected = run()
    with caplog.at_level(logging.DEBUG, "torchscatter"), ts.use_backend("native"):
        found = run()
    assert caplog.messages == ["native route"]
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 1e-3 if dtype == torch.float32 else 1e-6)


def test_fixed_steps_and_transforms_agree_with_the_plain_call():
    def loss(x, weights, **options):
        est = ts.robust_scatter(x, sample_weight=weights, scale="smooth", **options)
        return est.covariance.logdet().sum() + est.location.sum()

    x = rows(3, 200, 6)
    weights = random_weights(3, 200).requires_grad_()
    (expected,) = torch.autograd.grad(loss(x, weights), weights)
    close(torch.func.vmap(torch.func.grad(loss, 1))(x, weights), expected, 1e-7)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    close(torch.autograd.grad(compiled(x, weights), weights)[0], expected, 1e-7)
    close(torch.autograd.grad(loss(x, weights, steps=6), weights)[0], expected, 0.01)


def test_a_series_is_matched_by_label():
    frame = pd.DataFrame(rows(30, 3).numpy(), index=pd.date_range("2020-01-01", periods=40)[10:])
    weights = pd.Series(random_weights(40).numpy(), index=pd.date_range("2020-01-01", periods=40))
    expected = ts.robust_scatter(frame.to_numpy(), sample_weight=weights.to_numpy()[10:])
    same(ts.robust_scatter(frame, sample_weight=weights.iloc[::-1]), expected)
    same(ts.robust_scatter(frame, sample_weight=weights[10:].reset_index(drop=True)), expected)
    with pytest.raises(ValueError, match="index of sample_weight"):
        ts.robust_scatter(frame, sample_weight=weights[:30])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        ([1, 1, -2, 1, 1], ValueError, "not negative, but row 2 has -2"),
        ([1, np.nan, 1, 1, 1], ValueError, "row 1 has nan"),
        ([1, 1, 1, np.inf, 1], ValueError, "row 3 has inf"),
        ([0, 0, 0, 0, 0], ValueError, "zero for all rows"),
        ([1, 1, 1], ValueError, r"sample_weight must have shape \(5,\)"),
        ([[1]] * 5, ValueError, r"sample_weight must have shape \(5,\)"),
        (2.0, ValueError, r"sample_weight must have shape \(5,\)"),
        ([1j] * 5, TypeError, "sample_weight is complex"),
    ],
)
def test_bad_weights_are_named(weights, error, message, backend):
    with ts.use_backend(backend), pytest.raises(error, match=message):
        ts.robust_scatter(rows(5, 2), sample_weight=weights)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_masked_row_may_have_any_weight(backend):
    x = rows(30, 3)
    weights = random_weights(30)
    weights[:2] = torch.tensor([torch.nan, -1])
    with ts.use_backend(backend):
        found = ts.robust_scatter(x, mask=torch.arange(30) > 1, sample_weight=weights)
    same(found, ts.robust_scatter(x[2:], sample_weight=weights[2:]))


def test_a_fit_without_weight_spoils_no_other():
    x = rows(2, 30, 3)
    weights = random_weights(2, 30) * torch.tensor([[1], [0]])
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 fits"):
        est = ts.robust_scatter(x, sample_weight=weights.requires_grad_(), scale="smooth")
    assert est.converged.tolist() == [True, False]
    alone = ts.robust_scatter(x[0], sample_weight=weights[0], scale="smooth")
    close(est.covariance[0], alone.covariance, 1e-8)
    assert torch.autograd.grad(est.covariance.sum(), weights)[0].isfinite().all()


def test_fixed_steps_mark_a_bad_weight():
    weights = random_weights(4, 100)
    weights[:, 0] = torch.tensor([0, -1, torch.nan, torch.inf])
    est = ts.robust_scatter(rows(100, 3).expand(4, -1, -1), sample_weight=weights, steps=8)
    assert est.converged.tolist() == [True, False, False, False]
    assert est.covariance.isfinite().all()


@pytest.mark.parametrize("n", [1, 8, 101])
def test_equal_weights_give_the_plain_quantiles(n):
    values = rows(3, n + 2)
    values[:, :2] = torch.nan
    levels = [0, 0.1, 0.25, 0.5, 0.75, 0.99, 1]
    found = quantiles(values, levels, None, torch.full((n + 2,), 0.1))
    assert torch.equal(found, quantiles(values, levels, None))


def test_a_tiny_weight_keeps_its_value_in_the_sample_covariance():
    x = rows(50, 2, dtype=torch.float32)
    x[0] = 1e10
    weights = torch.ones(50)
    weights[0] = 1e-20
    expected = x.double().T.cov(correction=0, aweights=weights.double())
    close(functional.sample_covariance(x, sample_weight=weights).covariance, expected, 1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("rest", [1e-3, 1e-25])
def test_a_row_with_nearly_all_the_weight_is_the_centre_of_the_others(rest, backend):
    x = rows(50, 3, dtype=torch.float32)
    weights = (rest * random_weights(50)).float()
    weights[0] = 1
    with ts.use_backend(backend):
        est = ts.robust_scatter(x, sample_weight=weights.requires_grad_(), scale="smooth", ridge=0)
    expected = ts.robust_scatter(
        x[1:], center=x[0], sample_weight=weights[1:], scale="smooth", ridge=0
    )
    same(est, expected, 1e-3)
    gradients = (torch.autograd.grad(e.covariance.sum(), weights)[0] for e in (est, expected))
    close(*gradients, 1e-2)


@pytest.mark.parametrize("center", ["median", None])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_scale_of_few_effective_rows_is_the_same_on_every_route(is_complex, center):
    x = rows(2, 60, 8)
    if is_complex:
        x = torch.complex(x, rows(2, 60, 8, seed=1))
    weights = torch.tensor([[0.75], [1]]).double() ** torch.arange(60)
    fit = functools.partial(ts.robust_scatter, sample_weight=weights, center=center)
    with ts.use_backend("torch"):
        expected = fit(x).scale
    close(fit(x).scale, expected, 1e-8)
    close(fit(x.requires_grad_()).scale, expected, 1e-8)
