"""Messy input gives the right finite result, or an error with a cause and a remedy."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import torchscatter as ts
from torchscatter import functional

from .reference import close, rotation, rows

DTYPES = [torch.float32, torch.float64]
SCORERS = {
    "function": lambda fit, x: ts.mahalanobis(x, ts.robust_scatter(fit)),
    "reweighted": lambda fit, x: ts.mahalanobis(x, ts.robust_scatter(fit, reweight=True)),
    "layer": lambda fit, x: (
        ts.RobustScatter(np.shape(fit)[-1], "mahalanobis", dtype=torch.float64).fit(fit).eval()(x)
    ),
    "detector": lambda fit, x: ts.OutlierDetector().fit(fit)(x),
}
everywhere = pytest.mark.parametrize("score", SCORERS.values(), ids=SCORERS)


@st.composite
def messy(draw):
    p = draw(st.integers(1, 9))
    n = draw(st.sampled_from([2, 3, max(2, p - 1), p + 1, p + 2, 2 * p, 30, 101]))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    rank = draw(st.integers(1, p))
    x = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, p))
    kind = draw(
        st.sampled_from(["plain", "ties", "repeats", "grid", "one-hot", "dead", "units", "far"])
    )
    if kind == "ties":
        x[1 + n // 4 :] = x[1]
    elif kind == "repeats":
        x = x[np.arange(n) % min(n, 3)]
    elif kind == "grid":
        x = np.vstack([x.round(), np.full(p, 99)])
    elif kind == "one-hot":
        x = np.eye(p + 1)[np.append(rng.integers(p + 1, size=n), [0, 1])][:, :p]
    elif kind == "dead":
        x[:, 1::2] = 7
    elif kind == "units":
        x *= 10.0 ** rng.integers(-4, 4, p)
    elif kind == "far" and n >= 30:
        x[0] *= 1e25
    x = (x + draw(st.sampled_from([0, 100])) * x[1:].std()) * draw(st.sampled_from([1e-8, 1, 1e8]))
    return torch.tensor(x, dtype=draw(st.sampled_from(DTYPES)))


@settings(max_examples=200)
@given(messy(), st.sampled_from(["tyler", "huber", "t"]), st.booleans())
def test_every_entry_point_converges_to_finite_values(x, weight, reweight):
    before, p = x.clone(), x.shape[1]
    est = ts.robust_scatter(x.requires_grad_(), weight=weight, reweight=reweight)
    assert est.converged
    assert est.scatter.trace().item() == pytest.approx(p, rel=1e-4)
    assert torch.linalg.eigvalsh(est.scatter.double()).min() > 0
    detector = ts.OutlierDetector().fit(x)
    layer = ts.RobustScatter(p, weight=weight, reweight=reweight, dtype=x.dtype)
    for result in (ts.mahalanobis(x, est), layer(x), layer.eval()(x), detector(x)):
        (gradient,) = torch.autograd.grad(result.atan().sum(), x)
        assert result.isfinite().all()
        assert gradient.isfinite().all()
    assert ((detector.p_value(x) - 0.5).abs() <= 0.5).all()
    assert x.equal(before)


@settings(max_examples=200)
@given(messy())
def test_the_centre_is_a_spatial_median(x):
    """No row, and no step toward one, has a smaller total distance."""
    location, x = ts.robust_scatter(x).location.double(), x.double()
    offsets = x - location
    radii = offsets.norm(dim=1)
    typical = radii[radii > 0].median()
    on_centre = radii <= 1e-3 * typical
    force = (offsets[~on_centre] / radii[~on_centre, None]).sum(0).norm()
    assert force <= on_centre.sum() + 0.02 * len(x)


@pytest.mark.parametrize("height", [1e-1, 1e-2, 1e-3])
def test_the_median_of_a_thin_quadrilateral_is_where_its_diagonals_cross(height):
    stretch = torch.tensor([1, height], dtype=torch.float64)
    x = torch.tensor([[0, 0], [1, 1], [10, 0], [8, -2]]) * stretch
    close(ts.robust_scatter(x).location / stretch, torch.tensor([10, 0]).double() / 3, 1e-4)


def test_rows_on_an_axis_have_a_gradient_that_follows_translations():
    x = torch.tensor([[0.0, 0], [1, 0]], dtype=torch.float64, requires_grad=True)
    ts.robust_scatter(x).location.sum().backward()
    close(x.grad, torch.full((2, 2), 0.5), 1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_saturated_and_repeated_features_converge(seed):
    saturated = (30 * rows(33, 8, seed=seed)).tanh()
    repeated = rows(4, 16, seed=seed, dtype=torch.float32).repeat(100, 1) * torch.logspace(0, 3, 16)
    assert ts.OutlierDetector().fit(saturated)(saturated).isfinite().all()
    assert ts.robust_scatter(repeated, reweight=True).converged


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("noise", [0, 1])
def test_rows_on_the_centre_neither_count_nor_dominate(noise, dtype):
    others, point = rows(30, 4, dtype=dtype), torch.tensor([0.3, -0.2, 0.1, 0.4], dtype=dtype)
    ties = point * (1 + noise * torch.finfo(dtype).eps * torch.randint(-1, 2, (60, 4)).to(dtype))
    x = torch.cat([others, ties]).requires_grad_()
    est, expected = ts.robust_scatter(x), ts.robust_scatter(others, center=point)
    close(est.location, point, 1e-6)
    close(est.covariance, expected.covariance, 1e-4)
    est.scatter[0, 1].backward()
    assert x.grad[30:].norm() < x.grad[:30].norm()


@everywhere
@pytest.mark.parametrize("x", [torch.ones(0, 3), torch.ones(1, 3), torch.ones(9, 3)])
def test_too_few_distinct_rows_are_an_error(x, score):
    with pytest.raises(ValueError, match="at least two"):
        score(x, x)


def test_one_feature_is_the_median_and_its_squared_deviation():
    x = rows(20, 1)
    est, middle = ts.robust_scatter(x), np.median(x)
    assert est.location.item() == pytest.approx(middle)
    assert est.covariance.item() == pytest.approx(np.median((x - middle) ** 2) / 0.454936423)


@pytest.mark.parametrize("options", [{}, {"reweight": True}, {"alpha": "auto", "weight": "t"}])
def test_an_empty_batch_axis(options):
    x = torch.zeros(0, 2, 9, 3, requires_grad=True)
    est = ts.robust_scatter(x, **options)
    assert est.covariance.shape == (0, 2, 3, 3)
    assert torch.autograd.grad(ts.whiten(x, est).sum(), x)[0].shape == x.shape


@everywhere
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("basis", [torch.eye(6).double(), rotation(6)])
def test_leaving_the_fitted_subspace_scores_high(basis, dtype, score):
    x = (torch.randn(200, 3).double() @ basis[:3]).to(dtype)
    assert score(x, (0.3 * basis[5:]).to(dtype)) > 10 * score(x, x).max()


@everywhere
@pytest.mark.parametrize(("dtype", "huge"), [(torch.float32, 1e37), (torch.float64, 1e306)])
def test_a_row_whose_square_overflows_is_just_far(dtype, huge, score):
    x = rows(80, 4, dtype=dtype)
    far, farther = (torch.cat([x, x[:1] * factor]) for factor in (1e8, huge))
    scores = score(farther, farther)
    close(scores[:80], score(far, x), 1e-3)
    assert 1e30 < scores[80] < torch.inf


@everywhere
@pytest.mark.parametrize(("dtype", "offset"), [(torch.float32, 2**12), (torch.float64, 2**41)])
def test_a_large_common_offset(dtype, offset, score):
    x = (rows(80, 4, dtype=dtype) + offset) - offset
    close(score(x + offset, x + offset), score(x, x), 2e-3)


@pytest.mark.parametrize(
    ("dtype", "factor"), [(torch.float32, 1e-25), (torch.float32, 1e25), (torch.float64, 1e200)]
)
def test_a_variance_that_the_dtype_cannot_hold(dtype, factor):
    x = rows(30, 3, dtype=dtype)
    with pytest.raises(ValueError, match="Rescale the data"):
        ts.robust_scatter(x * factor)
    layer = ts.RobustScatter(3, dtype=dtype)
    with pytest.warns(ts.ConvergenceWarning, match="Rescale the data"):
        assert layer(x * factor).isfinite().all()
    assert layer.running_covariance[0].equal(torch.eye(3, dtype=dtype))
    close(SCORERS["detector"](x * factor, x * factor), SCORERS["detector"](x, x), 1e-4)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "x", [rows(3, 5), rows(40, 2) @ rotation(3)[:2], rows(40, 3) * torch.arange(3)]
)
def test_a_singular_scatter_names_the_ridge(x, dtype):
    with pytest.raises(ValueError, match=r"singular.*ridge"):
        ts.robust_scatter(x.to(dtype), ridge=0)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@everywhere
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        read_only,
        np.ndarray.tolist,
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(object),
        lambda a: torch.tensor(a, dtype=torch.int32),
    ],
)
def test_containers_and_dtypes(convert, score):
    array = np.random.default_rng(0).integers(0, 9, (40, 3)).astype(float)
    data = convert(array)
    close(score(data, data), score(torch.tensor(array), torch.tensor(array)), 1e-9)
    assert np.array_equal(data, array)


@everywhere
def test_booleans(score):
    flags = np.random.default_rng(0).random((60, 4)) < 0.4
    close(score(flags, flags), score(flags * 1.0, flags * 1.0), 0)


@pytest.mark.parametrize("name", ["function", "detector"])
def test_data_frames_are_read_by_name(name):
    score, array = SCORERS[name], (10 * rows(50, 3)).round().numpy()
    frame = pd.DataFrame(array, columns=["a", "b", "c"]).astype({"b": "Int64", "c": "float32"})
    close(score(frame, frame[["c", "a", "b"]]), score(array, array), 1e-12)
    with pytest.raises(ValueError, match=r"\['c'\] missing, \['d'\] unexpected"):
        score(frame, frame.rename(columns={"c": "d"}))
    with pytest.raises(TypeError, match="Column 'city'"):
        score(frame.assign(city="Oslo"), frame)
    frame.loc[7, "b"] = pd.NA
    with pytest.raises(ValueError, match="Row 7"):
        score(frame, frame)


def test_the_layer_refuses_a_data_frame():
    with pytest.raises(TypeError, match="by position"):
        ts.RobustScatter(3).fit(pd.DataFrame(rows(9, 3)))


@everywhere
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (rows(9, 3).to_sparse(), "to_dense"),
        (sparse.csr_array(rows(9, 3)), "toarray"),
        ([["1", "2", "3"]] * 9, "must hold numbers"),
    ],
)
def test_unsupported_data_is_refused(data, message, score):
    with pytest.raises(TypeError, match=message):
        score(data, rows(9, 3))
    with pytest.raises(TypeError, match=message):
        score(rows(9, 3), data)


@everywhere
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_the_first_bad_row_is_named(bad, score):
    x = rows(20, 3)
    x[[4, 11], 1] = bad
    with pytest.raises(ValueError, match=r"Row 4 holds.*isfinite"):
        score(x, x)


@pytest.mark.parametrize("apply", [ts.whiten, ts.mahalanobis])
def test_applying_an_estimate_to_bad_rows(apply):
    x = rows(2, 20, 3)
    est, mask = ts.robust_scatter(x), torch.ones(2, 20, dtype=torch.bool)
    expected = apply(x, est)
    x[1, 5], mask[1, 5], expected[1, 5] = torch.nan, False, 0
    with pytest.raises(ValueError, match="Row 5 of fit 1"):
        apply(x, est)
    close(apply(x, est, mask=mask), expected, 0)


@pytest.mark.parametrize(
    "fit",
    [
        ts.robust_scatter,
        functional.tyler,
        functional.maronna,
        functional.lnsmi,
        functional.sample_covariance,
    ],
)
@pytest.mark.parametrize("spoil", [lambda x: x * 0, lambda x: x * 1e200])
def test_one_degenerate_fit_does_not_spoil_the_others(spoil, fit):
    good = rows(30, 3).requires_grad_()
    x = torch.stack([spoil(rows(30, 3)).requires_grad_(), good])
    with pytest.warns(ts.ConvergenceWarning, match="the first is fit 0"):
        est = fit(x)
    assert est.converged.tolist() == [False, True]
    assert est.scatter.isfinite().all()
    close(
        *(torch.autograd.grad(c.sum(), good)[0] for c in (est.covariance[1], fit(good).covariance)),
        1e-8,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 1.5},
        {"alpha": "best"},
        {"alpha": float("nan")},
        {"alpha": torch.tensor(-0.1)},
        {"alpha": torch.ones(7)},
        {"weight": "hubert"},
        {"center": "mode"},
        {"center": torch.ones(5)},
        {"center": torch.full((3,), torch.nan)},
        {"ridge": -1},
        {"data_scale": 0},
        {"reweight": "yes"},
        {"tol": 0},
        {"max_iter": 2.5},
        {"generator": 0},
        {"sync": "world"},
        {"alhpa": 0.1},
    ],
)
def test_a_bad_option_is_named(options):
    (name,) = options
    with pytest.raises((TypeError, ValueError), match=name):
        ts.robust_scatter(rows(9, 3), **options)
    with pytest.raises((TypeError, ValueError), match=name):
        ts.RobustScatter(3, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.RobustScatter(6, "white"), "output must be"),
        (lambda: ts.RobustScatter(6, group_size=4), "must divide"),
        (lambda: ts.RobustScatter(6, clip=1), "clip must be"),
        (lambda: ts.RobustScatter(6, alpha=1, learn_alpha=True), "learn_alpha"),
        (lambda: ts.RobustScatter(6)(torch.ones(2, 5, 6)), "dim=-1"),
        (lambda: ts.RobustScatter(6)(torch.ones(4, 6), torch.ones(4)), "mask must be boolean"),
        (lambda: ts.robust_scatter(rows(9, 3), mask=[True] * 8), "one flag a row"),
        (lambda: ts.robust_scatter(torch.ones(9)), r"x\[:, None\]"),
        (lambda: ts.robust_scatter([[1, 2], [3]]), "rectangular"),
        (lambda: ts.whiten(rows(9, 4), ts.robust_scatter(rows(9, 3))), "3 features"),
        (lambda: ts.whiten(rows(3, 9, 3), ts.robust_scatter(rows(2, 9, 3))), "broadcast"),
        (lambda: ts.whiten(rows(9, 3), ts.robust_scatter(rows(9, 3)), "pca"), "method must be"),
        (lambda: ts.Huber(-1), "positive"),
        (lambda: functional.tyler(rows(9, 3), tolerance=1), "tolerance"),
        (lambda: ts.OutlierDetector(false_alarm_rate=5), "false_alarm_rate"),
        (lambda: ts.OutlierDetector(standardize="yes"), "standardize"),
        (lambda: ts.OutlierDetector()(rows(9, 3)), r"fit\(x\)"),
        (lambda: ts.OutlierDetector().fit(rows(9, 3))(rows(9, 4)), "3 features"),
        (lambda: ts.OutlierDetector().fit(rows(2, 9, 3)), "one table"),
    ],
)
def test_other_mistakes(call, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        call()


@pytest.mark.parametrize("module", [ts.RobustScatter(3), ts.OutlierDetector()])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (torch.ones(9, 3), "at least two different rows"),
        (torch.full((9, 3), torch.nan), "Row 0 holds NaN"),
        (torch.ones(9), r"got (shape )?\(9,\)"),
    ],
)
def test_a_failed_fit_keeps_the_previous_state(bad, message, module):
    before = copy.deepcopy(module.fit(rows(30, 3)).state_dict())
    with pytest.raises(ValueError, match=message):
        module.fit(bad)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_a_layer_refuses_statistics_that_its_buffers_cannot_hold():
    with pytest.raises(ValueError, match="float64"):
        ts.RobustScatter(3).fit(rows(30, 3) * 1e30)


@everywhere
def test_too_many_features_are_refused_before_allocating(score):
    x = np.broadcast_to(np.int8(1), (10**6, 10**6))
    with pytest.raises(ValueError, match=r"16384 features.*transposed"):
        score(x, x)


def test_nothing_is_quadratic_in_the_rows():
    x = torch.randn(300_000, 3, requires_grad=True)  # n x n would be 360 GB
    est = ts.robust_scatter(x, alpha="auto", reweight=True)
    (ts.RobustScatter(3)(x).sin().sum() + est.covariance.sum()).backward()
    close(est.covariance, torch.eye(3), 0.02)
    assert x.grad.isfinite().all()
