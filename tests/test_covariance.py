"""``robust_covariance``: what it estimates, and what it takes."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from sklearn.covariance import LedoitWolf

import torchscatter as ts

from .conftest import needs_kernels
from .ranks import on_ranks
from .reference import close, rows

# Brownlee's stack loss plant data (1965): air flow, water temperature and acid concentration.
STACK_LOSS = [
    [80, 80, 75, 62, 62, 62, 62, 62, 58, 58, 58, 58, 58, 58, 50, 50, 50, 50, 50, 56, 70],
    [27, 27, 25, 24, 22, 23, 24, 24, 23, 18, 18, 17, 18, 19, 18, 18, 19, 19, 20, 20, 20],
    [89, 88, 90, 87, 87, 87, 93, 93, 87, 80, 89, 88, 82, 93, 89, 86, 72, 79, 80, 82, 91],
]


def autoregressive(p):
    return linalg.toeplitz(0.7 ** np.arange(p))


def coloured(white):
    return torch.tensor(white @ np.linalg.cholesky(autoregressive(white.shape[-1])).T)


def white_rows(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def log_error(covariance, truth=None):
    """The root mean square of the log eigenvalues against the truth, averaged over any fits."""
    p = covariance.shape[-1]
    truth = autoregressive(p) if truth is None else truth
    values = [linalg.eigvalsh(one, truth) for one in np.asarray(covariance).reshape(-1, p, p)]
    return np.sqrt((np.log(values) ** 2).mean(1)).mean()


def assert_same_fit(one, other, tol):
    close(one.location, other.location, tol)
    close(one.covariance, other.covariance, tol)


def test_many_gaussian_rows_give_the_truth(device):
    est = ts.robust_covariance(coloured(white_rows(40_000, 4)).to(device) + 3).to("cpu")
    close(est.covariance, autoregressive(4), 0.02)
    close(est.location, torch.full((4,), 3.0), 0.01)
    assert (est.weights == 0).double().mean() == pytest.approx(0.01, abs=0.003)
    assert est.weights[est.weights > 0].mean() == pytest.approx(1)
    assert est.scatter.trace() == pytest.approx(4)
    assert est.converged


@pytest.mark.parametrize(("n", "p"), [(200, 5), (300, 30), (60, 100)])
@pytest.mark.parametrize(("share", "kind"), [(0.4, "scattered"), (0.2, "cluster")])
def test_outliers_cost_no_more_than_their_rows(n, p, share, kind, backend):
    white = white_rows(3, n, p)
    count = int(share * n)
    far = white_rows(3, count, p, seed=1)
    far *= np.sqrt(12 * p) / np.linalg.norm(far, axis=2, keepdims=True)
    white[:, :count] = far if kind == "scattered" else far[:, :1] + 0.1 * white[:, :count]
    est = ts.robust_covariance(coloured(white))
    assert (est.weights[:, :count] == 0).all()
    clean = ts.robust_covariance(coloured(white[:, count:]), contamination=0)
    assert log_error(est.covariance) < 1.2 * log_error(clean.covariance)


def test_the_named_outliers_of_a_tiny_table_are_rejected(backend):
    est = ts.robust_covariance(np.array(STACK_LOSS).T)
    rejected = set((est.weights == 0).nonzero()[:, 0].add(1).tolist())
    assert rejected >= {1, 2, 3, 21}  # Rousseeuw and Leroy (1987)
    assert len(rejected) <= 5


@pytest.mark.parametrize("n", [20, 40, 41, 80])
def test_with_few_rows_it_beats_ledoit_wolf_on_a_factor_model(n):
    truth = 0.5 + 0.5 * np.eye(40)
    x = white_rows(6, n, 40) @ np.linalg.cholesky(truth).T
    theirs = np.stack([LedoitWolf().fit(one).covariance_ for one in x])
    assert log_error(ts.robust_covariance(x).covariance, truth) < log_error(theirs, truth)


def test_more_clean_rows_never_make_it_worse():
    x = coloured(white_rows(12, 240, 30))
    sizes = [8, 15, 22, 27, 31, 36, 45, 60, 90, 240]
    errors = [log_error(ts.robust_covariance(x[:, :n]).covariance) for n in sizes]
    assert errors == sorted(errors, reverse=True)


def test_heavy_tails_count_in_full_without_contamination():
    freedom = 6
    white = stats.multivariate_t(shape=np.eye(4), df=freedom, seed=0).rvs(100_000)
    est = ts.robust_covariance(coloured(white), contamination=0)
    close(est.covariance, autoregressive(4) * freedom / (freedom - 2), 0.03)
    weights = (freedom + 4) / (freedom + (white**2).sum(1))
    close(est.weights, weights / weights.mean(), 0.03)


def test_a_skewed_column_keeps_its_own_variance():
    x = white_rows(5000, 4)
    x[:, 0] = np.exp(x[:, 0])
    variances = ts.robust_covariance(x, contamination=0).covariance.diagonal().numpy()
    # The sample variance of 5000 lognormal values has a standard error of 15%.
    assert variances[0] == pytest.approx(x[:, 0].var(), rel=0.15)
    assert variances[1:] == pytest.approx(x[:, 1:].var(0), rel=0.05)


@pytest.mark.parametrize("share", [0.1, 0.3, 0.5])
def test_a_given_share_is_rejected_and_does_not_bias_the_result(share, backend):
    white = white_rows(5000, 4)
    white[:500] += 6
    est = ts.robust_covariance(coloured(white), contamination=share)
    assert (est.weights == 0).sum() == 5000 * share
    assert (est.weights[:500] == 0).all()
    assert est.covariance.trace() == pytest.approx(4, rel=0.06)


@pytest.mark.parametrize("amount", [0, 0.25, 1])
def test_a_given_shrinkage_scales_the_correlations(amount):
    x = white_rows(20_000, 3) @ white_rows(3, 3, seed=1)
    sample = np.cov(x.T)
    est = ts.robust_covariance(x, contamination=0, shrinkage=amount)
    close(est.covariance, (1 - amount) * sample + amount * np.diag(sample.diagonal()), 0.005)
    assert est.ridge == pytest.approx(amount, abs=1e-9)


@pytest.mark.parametrize("shape", [(200, 6), (12, 30), (20, 3)])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_the_units_and_the_origin_do_not_matter(shape, dtype, tol, backend):
    x = rows(*shape, dtype=dtype)
    x[:2] *= 20
    units = torch.logspace(-6, 6, shape[1], dtype=dtype)
    plain = ts.robust_covariance(x)
    moved = ts.robust_covariance((x + 5) * units)
    close(moved.covariance / units.outer(units), plain.covariance, tol)
    close(moved.location / units - 5, plain.location, tol)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tied_constant_and_dependent_columns(dtype, backend):
    rng = np.random.default_rng(0)
    plain = white_rows(2000, 3)
    one_hot = np.eye(3)[rng.choice(3, 2000, p=[0.9, 0.08, 0.02])]
    x = np.column_stack([plain, one_hot, rng.poisson(2, 2000), plain.sum(1), np.full(2000, 0.1)])
    est = ts.robust_covariance(torch.tensor(x, dtype=dtype))
    assert (est.weights > 0).double().mean() > 0.95
    close(est.covariance.diagonal()[:-1].numpy() / x.var(0)[:-1], np.ones(8), 0.1)
    close(est.location, x.mean(0), 0.05)
    assert torch.linalg.cholesky_ex(est.covariance).info == 0
    assert 0 < est.covariance[-1, -1] < 1e-6


@pytest.mark.parametrize("shape", [(200, 4), (15, 30)])
def test_a_constant_column_leaves_the_others_alone(shape):
    x = rows(*shape)
    wider = torch.cat([x, torch.full((len(x), 9), 7.0)], 1)
    est = ts.robust_covariance(wider, contamination=0)
    p = shape[1]
    close(est.covariance[:p, :p], ts.robust_covariance(x, contamination=0).covariance, 1e-7)


@settings(max_examples=40)
@given(st.integers(2, 70), st.integers(1, 20), st.integers(0, 99), st.booleans(), st.booleans())
def test_any_shape_gives_a_definite_matrix_by_either_backend(n, p, seed, rounded, weighted):
    x = rows(n, p, seed=seed)
    if rounded:
        x[:, 1:] = x[:, 1:].round()
    weights = torch.rand(n, generator=torch.Generator().manual_seed(seed)) + 0.1
    options = {"sample_weight": weights if weighted else None}
    est = ts.robust_covariance(x, **options)
    assert est.converged
    assert torch.linalg.eigvalsh(est.covariance)[0] > 0
    with ts.use_backend("torch"):
        assert_same_fit(ts.robust_covariance(x, **options), est, 1e-7)


@needs_kernels
@pytest.mark.parametrize("weights", [None, torch.linspace(1, 3, 3000)])
def test_the_kernels_serve_an_ordinary_call(weights, monkeypatch):
    x = rows(3000, 12)
    x[:300] += 8
    with ts.use_backend("torch"):
        expected = ts.robust_covariance(x, sample_weight=weights)
    monkeypatch.delattr("torchscatter._covariance.tails.fit_tails")
    monkeypatch.delattr("torchscatter._covariance.columns.find_ties")
    monkeypatch.delattr("torchscatter._fit.reweight.Chooser")
    found = ts.robust_covariance(x, sample_weight=weights)
    assert_same_fit(found, expected, 1e-9)
    close(found.weights, expected.weights, 1e-9)


@pytest.mark.parametrize("n", [20, 120])
def test_each_fit_of_a_batch_is_that_of_its_unmasked_rows(n, backend):
    x = rows(2, 2, n + 10, 3)
    x[0, 1, : n // 3] *= 50
    mask = torch.arange(n + 10) < n
    x[..., n:, :] = torch.nan
    est = ts.robust_covariance(x, mask=mask)
    assert (est.weights[..., n:] == 0).all()
    for index in np.ndindex(2, 2):
        assert_same_fit(est[index], ts.robust_covariance(x[index][:n]), 1e-9)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(lambda x: 0 * x, "two different rows"), (lambda x: 1e30 * x, "Rescale the data")],
)
def test_a_failed_fit_is_marked_and_spoils_no_other(spoil, cause, backend):
    x = rows(3, 50, 4, dtype=torch.float32)
    x[1] = spoil(x[1])
    x.requires_grad_()
    with pytest.warns(ts.ConvergenceWarning, match=cause):
        est = ts.robust_covariance(x)
    assert est.converged.tolist() == [True, False, True]
    assert est.covariance.isfinite().all()
    assert_same_fit(est[2], ts.robust_covariance(x[2]), 1e-4)
    assert torch.autograd.grad(est.covariance[est.converged].sum(), x)[0].isfinite().all()
    with pytest.raises(ValueError, match=cause):
        ts.robust_covariance(x[1])


def test_a_row_at_the_limit_of_the_dtype_is_only_an_outlier(backend):
    x = rows(100, 3, dtype=torch.float32)
    x[0] = torch.tensor([3e38, -3e38, 0])
    est = ts.robust_covariance(x)
    assert est.weights[0] == 0
    close(est.covariance, ts.robust_covariance(x[1:]).covariance, 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contamination": 0.6}, r"contamination must be a number in \[0, 0.5\] or 'auto'"),
        ({"contamination": None}, "contamination must be"),
        ({"shrinkage": -1}, "shrinkage must be"),
        ({"sample_weight": -torch.ones(30)}, "not negative"),
        ({"sample_weight": torch.zeros(30)}, "zero for all rows"),
        ({"sample_weight": torch.ones(7)}, "sample_weight"),
        ({"mask": torch.zeros(30, dtype=torch.bool)}, "check the mask"),
        ({"x": torch.eye(30).log()}, "Row 0 holds NaN or infinity"),
        ({"x": torch.ones(1, 3)}, "two different rows"),
    ],
)
def test_bad_input_names_its_cause(options, message, backend):
    with pytest.raises(ValueError, match=message):
        ts.robust_covariance(**{"x": rows(30, 3), **options})


def test_frames_half_precision_autocast_and_empty_batches():
    x = rows(100, 3).bfloat16()
    expected = ts.robust_covariance(x.float())
    assert ts.robust_covariance(x).covariance.equal(expected.covariance)
    with torch.autocast("cpu"), ts.use_backend("torch"):
        assert_same_fit(ts.robust_covariance(x.float().requires_grad_()), expected, 1e-5)
    frame = pd.DataFrame(x.double().numpy(), columns=list("abc"))
    distances = ts.mahalanobis(frame[["c", "a", "b"]], ts.robust_covariance(frame))
    close(distances, ts.mahalanobis(x.float(), expected), 1e-4)
    assert ts.robust_covariance(torch.ones(0, 9, 3)).covariance.shape == (0, 3, 3)
    assert ts.robust_covariance(torch.ones(2, 9, 3, device="meta")).precision.shape == (2, 3, 3)


# Row weights


def test_only_the_ratios_of_weights_count_and_zero_masks(backend):
    x = rows(200, 4)
    x[:20] += 9
    counted = torch.arange(200) % 3 > 0
    found = ts.robust_covariance(x, sample_weight=1e-9 * counted)
    assert_same_fit(found, ts.robust_covariance(x[counted]), 1e-9)


def test_whole_weights_are_repeats_where_no_sample_size_is_needed(backend):
    x = torch.tensor(white_rows(60, 4))
    counts = torch.arange(60) % 4
    options = {"contamination": 0, "shrinkage": 0.1}
    weighted = ts.robust_covariance(x, sample_weight=counts, **options)
    repeated = ts.robust_covariance(x.repeat_interleave(counts, 0), **options)
    assert_same_fit(weighted, repeated, 1e-10)


def test_the_selection_follows_the_weights(backend):
    x = coloured(white_rows(1000, 5))
    x[:600] += 10
    light = torch.arange(1000) < 600
    est = ts.robust_covariance(x, sample_weight=torch.where(light, 0.05, 1))
    assert (est.weights[light] == 0).all()
    assert (est.weights[~light] > 0).double().mean() > 0.96
    close(est.covariance, np.cov(x[~light].T), 0.1)


# Complex rows


@pytest.mark.parametrize(("n", "p", "tol"), [(5000, 4, 0.05), (12, 16, 1.0)])
def test_complex_rows_give_their_hermitian_covariance(n, p, tol, backend):
    mixing = torch.randn(p, p, dtype=torch.complex128)
    x = torch.randn(n, p, dtype=torch.complex128) @ mixing.T + (1 + 2j)
    x[: n // 10] *= 50
    est = ts.robust_covariance(x)
    assert (est.weights[: n // 10] == 0).all()
    assert est.covariance.equal(est.covariance.mH.resolve_conj())
    truth = mixing @ mixing.mH
    assert (est.covariance - truth).norm() < tol * truth.norm()
    assert (est.location - (1 + 2j)).abs().max() < 3 * tol
    torch.testing.assert_close(est.precision @ est.covariance, torch.eye(p, dtype=x.dtype))


def test_a_change_of_phase_turns_the_complex_covariance():
    x = torch.view_as_complex(rows(40, 6).reshape(40, 3, 2).contiguous())
    phases = torch.polar(torch.ones(3), torch.tensor([0.3, 1.0, 2.5])).to(x.dtype)
    plain = ts.robust_covariance(x, contamination=0).covariance
    turned = ts.robust_covariance(x * phases, contamination=0).covariance
    torch.testing.assert_close(turned, plain * phases.outer(phases.conj()))


# Derivatives


def outputs(x, sample_weight=None, **options):
    est = ts.robust_covariance(x, sample_weight=sample_weight, **options)
    return est.location, est.covariance, est.weights, est.ridge


def two_tied_blocks():
    """Its correlation matrix has the eigenvalues 0.2, 0.2, 1.8 and 1.8."""
    pair = rows(9, 2) @ torch.tensor([[1.0, 0.8], [0, 0.6]]).double()
    both = torch.cat([torch.cat([pair, sign * pair.roll(1, 0)], 1) for sign in (1, -1)])
    both = torch.cat([both, both.roll(2, 1)])
    return torch.cat([both, -both])


SAMPLES = {
    "outliers": torch.cat([rows(26, 3), rows(3, 3, seed=1) + 30]),
    "fewer rows than columns": rows(6, 9),
    "as many rows as columns": rows(7, 6),
    "complex": torch.view_as_complex(rows(7, 6).reshape(7, 3, 2).contiguous()),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_the_gradient_is_the_derivative(name):
    x = SAMPLES[name].clone().requires_grad_()
    assert torch.autograd.gradcheck(outputs, x, atol=1e-6, rtol=1e-5)


def test_the_gradient_is_the_derivative_at_tied_eigenvalues():
    x = two_tied_blocks()
    values = np.linalg.eigvalsh(np.corrcoef(x.T))
    close(values[::2], values[1::2], 1e-12)
    first = x[:3].clone().requires_grad_()

    def covariance(first):
        return ts.robust_covariance(torch.cat([first, x[3:]]), contamination=0).covariance

    assert torch.autograd.gradcheck(covariance, first, atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize("name", SAMPLES)
def test_weights_forward_mode_and_second_derivatives(name):
    x = SAMPLES[name].clone().requires_grad_()
    weights = torch.linspace(1, 2, len(x), dtype=torch.float64).sqrt().requires_grad_()
    assert torch.autograd.gradcheck(outputs, (x, weights), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(outputs, (x, weights), fast_mode=True)


def test_no_few_rows_carry_the_gradient():
    x = torch.randn(1000, 16, requires_grad=True)
    ts.robust_covariance(x).covariance.logdet().backward()
    shares = x.grad.square().sum(1)
    assert shares.topk(10).values.sum() < 0.03 * shares.sum()


def log_determinant(x):
    return ts.robust_covariance(x).covariance.logdet()


def test_function_transforms_agree_with_autograd():
    x = rows(3, 30, 3).requires_grad_()
    (expected,) = torch.autograd.grad(log_determinant(x).sum(), x)
    close(torch.func.vmap(torch.func.grad(log_determinant))(x), expected, 1e-9)
    hessian = torch.autograd.functional.hessian(log_determinant, x[0, :8])
    close(torch.func.hessian(log_determinant)(x[0, :8]), hessian, 1e-7)


def test_it_compiles_to_one_graph():
    x = rows(40, 3).requires_grad_()
    compiled = torch.compile(log_determinant, fullgraph=True, backend="aot_eager")
    close(
        torch.autograd.grad(compiled(x), x)[0], torch.autograd.grad(log_determinant(x), x)[0], 1e-9
    )


def check_ranks(rank, size):
    for n, weighted, contamination in [(90, False, "auto"), (90, True, 0.2), (20, False, "auto")]:
        x = rows(2, n, 3)
        x[0, : n // 3] *= 40
        weights = torch.linspace(1, 2, n, dtype=torch.float64)
        mine = slice(0, n - 7) if rank == 0 else slice(n - 7, n)
        results = []
        for part, sync in ((slice(None), False), (mine, True)):
            own = x[:, part].clone().requires_grad_()
            est = ts.robust_covariance(
                own,
                contamination=contamination,
                sample_weight=weights[part] if weighted else None,
                sync=sync,
            )
            loss = ts.mahalanobis(own, est).log1p().sum()
            results.append((est, torch.autograd.grad(loss, own)[0]))
        assert_same_fit(results[1][0], results[0][0], 1e-8)
        close(results[1][1], results[0][1][:, mine], 1e-8)
    alone = ts.robust_covariance(x[:, : n * rank], sync=True)  # The first rank has no rows.
    assert_same_fit(alone, results[0][0], 1e-8)


def test_ranks_give_the_fit_of_their_pooled_rows(tmp_path):
    on_ranks(check_ranks, 2, tmp_path)
