"""The smooth scale, and the ridge: as a tensor, in the bootstrap, and after reweighting."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import torchscatter as ts

from .reference import close, rows, unrolled

BACKENDS = ["torch", "auto"]


def smooth_middle(squares, p):
    """The smooth median of squared lengths over that of chi-square, by plain root finding."""
    width = (1 / (8 * p) + 0.05**2) ** 0.5

    def psi(square, middle):
        sine = np.sinh(np.log(square / middle) / 2)
        return sine / np.hypot(sine, width)

    def expected_psi(middle):
        return integrate.quad(lambda level: psi(stats.chi2.ppf(level, p), middle), 0, 1)[0]

    found = optimize.brentq(lambda m: psi(squares, m).sum(), squares.min(), squares.max())
    return found / optimize.brentq(expected_psi, p / 4, 2 * p, xtol=1e-7)


@pytest.mark.parametrize(("n", "p"), [(60, 1), (31, 3), (400, 12)])
def test_the_scale_solves_its_equation(n, p):
    x = rows(n, p)
    plain = ts.robust_scatter(x)
    squares = (ts.mahalanobis(x, plain) * plain.scale).numpy()
    expected = smooth_middle(squares, p)
    for backend in BACKENDS:
        with ts.use_backend(backend):
            est = ts.robust_scatter(x, scale="smooth")
        close(est.scatter, plain.scatter, 1e-9)
        close(est.scale, expected, 1e-5)


@pytest.mark.parametrize("p", [1, 2, 16, 100])
def test_it_is_the_variance_of_gaussian_rows(p):
    torch.manual_seed(0)
    x = 3 * torch.randn(400_000 // p, p)
    assert ts.robust_scatter(x, scale="smooth").scale == pytest.approx(9, rel=0.015)


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize("share", [0.1, 0.3, 0.45])
def test_outliers_move_it_about_as_far_as_the_median(share, size):
    torch.manual_seed(0)
    x = torch.randn(1000, 16)
    x[: int(1000 * share)] *= size
    smooth, median = (
        ts.robust_scatter(x, center=None, scale=s).scale for s in ("smooth", "median")
    )
    assert smooth.log().abs() < 1.3 * median.log().abs() + 0.02


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_two_equal_groups_far_apart_give_a_scale_between_them(backend, dtype):
    x = rows(200, 8, dtype=dtype)
    x[:100] *= 1e4
    with ts.use_backend(backend):
        est = ts.robust_scatter(x.requires_grad_(), center=None, scale="smooth")
    (gradient,) = torch.autograd.grad(est.scale.log(), x)
    assert est.converged
    assert 1e3 < est.scale < 1e5
    assert (gradient * x).sum().item() == pytest.approx(2, rel=1e-3)  # It is of degree two in x.


@pytest.mark.parametrize("options", [{}, {"weight": "t"}, {"weight": "huber"}, {"steps": 6}])
@pytest.mark.parametrize("backend", BACKENDS)
def test_no_few_rows_carry_its_gradient(backend, options):
    torch.manual_seed(0)
    x = torch.randn(1000, 16, requires_grad=True)
    with ts.use_backend(backend):
        ts.robust_scatter(x, scale="smooth", **options).covariance.logdet().backward()
    shares = x.grad.square().sum(1)
    assert shares.topk(2).values.sum() < 0.02 * shares.sum()


def test_rows_next_to_the_centre_get_no_large_gradient():
    x = rows(101, 1)
    x[:30] = 1e-12 * x[:30]
    est = ts.robust_scatter(x.requires_grad_(), center=None, scale="smooth")
    (gradient,) = torch.autograd.grad(est.scale, x)
    assert gradient[:30].abs().max() < gradient[30:].abs().median()


@pytest.mark.parametrize("weight", ["tyler", "t"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", [(9, 3), (4, 5)])
def test_derivatives_in_the_rows_and_the_ridge(shape, backend, weight):
    def fit(x, ridge):
        est = ts.robust_scatter(x, ridge=ridge, weight=weight, scale="smooth", tol=1e-13)
        return est.covariance, est.ridge

    inputs = rows(*shape).requires_grad_(), torch.tensor(0.2).double().requires_grad_()
    with ts.use_backend(backend):
        assert torch.autograd.gradcheck(fit, inputs, check_forward_ad=backend == "torch")
        assert torch.autograd.gradgradcheck(fit, inputs, fast_mode=True)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("values", [[0.01, 0.4], [0.4, 1.0]])
def test_the_gradient_of_the_ridge_is_that_of_a_plain_loop(backend, values):
    x = rows(2, 40, 4)
    probe = rows(2, 4, 4, seed=1)
    ridge = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    expected = torch.stack([unrolled(x[k], 0.3, ridge=ridge[k])[1] for k in range(2)])
    with ts.use_backend(backend):
        found = ts.robust_scatter(x, ridge=ridge).covariance
    close(found, expected, 1e-8)
    close(*(torch.autograd.grad(y, ridge, probe)[0] for y in (found, expected)), 1e-7)


def test_fixed_steps_and_transforms_agree_with_the_plain_call():
    x = rows(3, 200, 6)
    ridge = torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)

    def loss(x, ridge, **options):
        return (
            ts.robust_scatter(x, ridge=ridge, scale="smooth", **options).covariance.logdet().sum()
        )

    inputs = x.clone().requires_grad_(), ridge.clone().requires_grad_()
    expected = torch.autograd.grad(loss(*inputs), inputs)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for found, tol in [
        (torch.func.vmap(torch.func.grad(loss, (0, 1)))(x, ridge), 1e-7),
        (torch.autograd.grad(compiled(*inputs), inputs), 1e-7),
        (torch.autograd.grad(loss(*inputs, steps=6), inputs), 0.01),
    ]:
        close(found[0], expected[0], tol)
        close(found[1], expected[1], 2 * tol)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "mean"}, "scale must be one of 'median', 'smooth'"),
        ({"ridge": torch.tensor(1.5)}, r"ridge must be in \[0, 1\]"),
        ({"ridge": torch.tensor(torch.nan)}, r"ridge must be in \[0, 1\]"),
        ({"ridge": torch.ones(3)}, "one value a fit"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ts.robust_scatter(rows(20, 3), **options)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("extra", [1, 7])
def test_the_automatic_alpha_is_that_of_the_subspace_which_the_rows_span(extra, dtype, backend):
    def alpha(x):
        generator = torch.Generator().manual_seed(0)
        return ts.robust_scatter(x.to(dtype), alpha="auto", generator=generator).alpha

    x = rows(150, 20)
    embedded = x @ torch.linalg.qr(rows(20 + extra, 20, seed=1)).Q.T
    unrelated = rows(150, 20 + extra, seed=2)
    with ts.use_backend(backend):
        expected = torch.stack([alpha(x), alpha(unrelated)])
        close(alpha(torch.stack([embedded, unrelated])), expected, 1e-3)
    assert expected[0] > 0.05


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("offset", [0, 1000.1])
def test_reweighting_inflates_no_column_whatever_its_unit(dtype, offset):
    torch.manual_seed(0)
    x = torch.randn(3000, 5, dtype=dtype) * torch.tensor([1e4, 1, 0.1, 1e-5, 0], dtype=dtype)
    x[:, 4] += offset
    est = ts.robust_scatter(x, reweight=True)
    kept = x[est.weights > 0].double()
    ratios = est.covariance.diagonal()[:4] / kept.var(0, correction=0)[:4]
    assert ratios.max() / ratios.min() < 1.004
    assert est.scatter[4, 4] == pytest.approx(1e-5, rel=0.01)  # The constant column has the ridge.
    assert ts.mahalanobis(x, est).mean() == pytest.approx(4, rel=0.1)
