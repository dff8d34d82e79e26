"""The detector with classes, modes and normalised rows."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchscatter as ts
from benchmarks import classes as benchmark
from torchscatter._detect import moments

from .reference import close
from .test_detector_state import Both, in_onnx


def mixture(sizes, p=8, apart=8.0, seed=0, shapes=True):
    """Gaussian classes. Their centres and shapes depend only on how many there are."""
    fixed, drawn = np.random.default_rng(len(sizes)), np.random.default_rng(seed)
    parts = []
    for size in sizes:
        centre, root = apart * fixed.standard_normal(p), np.diag(fixed.uniform(0.5, 1.5, p))
        parts.append(centre + drawn.standard_normal((size, p)) @ (root if shapes else np.eye(p)))
    return torch.tensor(np.concatenate(parts)), torch.arange(len(sizes)).repeat_interleave(
        torch.tensor(sizes)
    )


def share(flags):
    return flags.double().mean().item()


def test_scores_are_those_of_each_class_own_gaussian():
    (x, y), (new, _) = mixture([5000] * 3, 4), mixture([50] * 3, 4, seed=1)
    gaussians = [(x[y == k].mean(0), x[y == k].T.cov()) for k in range(3)]
    volumes = torch.stack([cov.logdet() for _, cov in gaussians])
    squares = [((new - m) @ cov.inverse() * (new - m)).sum(1) for m, cov in gaussians]
    expected = (torch.stack(squares, 1) + volumes - volumes.min()).amin(1)
    close(ts.OutlierDetector().fit(x, classes=y)(new), expected, 0.1)


@pytest.mark.parametrize(
    "options", [{}, {"null": "gaussian"}, {"normalize": True}, {"contamination": 0}]
)
@pytest.mark.parametrize(
    ("sizes", "p", "apart"), [([600] * 4, 8, 8), ([800] * 3, 6, 0.5), ([40] * 30, 64, 2)]
)
def test_p_values_are_honest(sizes, p, apart, options):
    x, y = mixture(sizes, p, apart)
    new = mixture([12_000 // len(sizes)] * len(sizes), p, apart, seed=1)[0]
    p_values = ts.OutlierDetector(**options).fit(x, classes=y).p_value(new)
    assert 0.004 <= share(p_values <= 0.01) <= 0.02
    assert 0.06 <= share(p_values <= 0.1) <= 0.14


def test_small_classes_lean_on_the_pooled_estimate():
    new, truth = mixture([500] * 4, 16, seed=99, shapes=False)
    rates = []
    for seed in range(8):
        x, y = mixture([2000, 9, 2, 1], 16, seed=seed, shapes=False)
        detector = ts.OutlierDetector().fit(x, classes=y)
        rates.append([share(detector.predict(new[truth == k])) for k in range(4)])
        assert detector.predict(new + 3).all()
    assert np.mean(rates, 0).max() < 0.05


def test_a_wide_class_is_not_taken_for_a_crowd_of_outliers():
    def draw(n):
        y = torch.arange(n) % 10
        return (
            torch.randn(n, 24) * (1 + (y[:, None] == 0)) + 20 * torch.eye(10, 24)[y]
        ).double(), y

    x, y = draw(3000)
    assert share(ts.OutlierDetector().fit(x, classes=y).predict(draw(10_000)[0])) < 0.02


@pytest.mark.parametrize("spread", [0, 0.05])
def test_a_tight_class_does_not_make_the_other_odd(spread):
    x, y = torch.randn(80, 3).double(), torch.arange(80) % 2
    x[y == 0] = 5 + spread * x[y == 0]
    assert share(ts.OutlierDetector().fit(x, classes=y).predict(torch.randn(2000, 3))) < 0.08


def test_wrong_labels_and_clusters_stay_out_of_the_fit():
    (x, y), (new, _) = mixture([500] * 4), mixture([1000] * 4, seed=1)
    wrong, cluster = torch.rand(len(y)) < 0.2, torch.arange(len(y)) < 60
    x[cluster], x[-1] = x[:500].mean(0) + 4 + 0.1 * torch.randn(60, 8), 1e12
    detector = ts.OutlierDetector().fit(x, classes=(y + wrong) % 4)
    found = detector.label_scores(x, (y + wrong) % 4) > 0
    assert found[60:-1].equal(wrong[60:-1])
    assert detector.predict(x[cluster]).all()
    assert 0.003 < share(detector.predict(new)) < 0.025


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, pd.Categorical, pl.Series, pa.array])
def test_labels_may_be_strings_of_any_container(kind):
    x, y = mixture([30, 30, 30])
    names = kind([["ant", "bee", "cat"][k] for k in y])
    by_name, by_number = (ts.OutlierDetector().fit(x, classes=k) for k in (names, 7 * y - 3))
    close(by_name.label_scores(x, names), by_number.label_scores(x, 7 * y - 3), 1e-12)


def test_bad_labels_are_named_and_the_fit_stays():
    x, y = mixture([30, 30])
    detector = ts.OutlierDetector().fit(x, classes=y)
    before = detector(x)
    for labels, error, message in [
        (y[1:], ValueError, "one label for each of the 60"),
        (torch.eye(2)[y], ValueError, "argmax"),
        (y + 0.5, TypeError, "whole numbers or strings"),
        ([None, *y[1:].tolist()], ValueError, "missing label"),
        (range(60), ValueError, "two different rows"),
    ]:
        with pytest.raises(error, match=message):
            detector.fit(x, classes=labels)
    with pytest.raises(ValueError, match=r"not seen the labels \[2\]"):
        detector.label_scores(x, y + 1)
    with pytest.raises(RuntimeError, match="needs classes"):
        ts.OutlierDetector(modes=2).fit(x).label_scores(x, y)
    assert detector(x).equal(before)


def test_rows_that_are_each_a_class_are_refused_with_holes_too():
    x = torch.randn(5, 9).where(torch.eye(5, 9) == 0, torch.nan)
    with pytest.raises(ValueError, match="two different rows"):
        ts.OutlierDetector(missing="ignore").fit(x, classes=range(5))


def test_a_mask_hides_rows_and_their_labels():
    x, y = mixture([40, 40, 5])
    masked = ts.OutlierDetector().fit(x, y < 2, classes=[k if k < 2 else None for k in y.tolist()])
    assert masked(x).equal(ts.OutlierDetector().fit(x[:80], classes=y[:80])(x))


def test_modes_find_the_gap_between_clusters_and_adopt_no_stray_row():
    x, y = mixture([500, 300, 100])
    middle, strays = (x[y == 0].mean(0) + x[y == 1].mean(0)) / 2, 1e3 * torch.randn(20, 8)
    detector = ts.OutlierDetector(modes=3).fit(torch.cat([x, strays]))
    assert detector.predict(middle)
    assert not ts.OutlierDetector().fit(x).predict(middle)
    assert detector.predict(strays).all()
    assert share(detector.predict(mixture([500] * 3, seed=1)[0])) < 0.04


def test_more_modes_than_the_rows_can_fill():
    x = torch.randn(12, 3).double()
    assert ts.OutlierDetector(modes=5).fit(x).p_value(x + 100).max() < 0.1


@pytest.mark.parametrize("labelled", [False, True])
def test_normalize_sees_both_direction_and_length(labelled):
    x, y = mixture([300, 300], apart=2)
    x = x + 10
    detector = ts.OutlierDetector(normalize=True).fit(x, classes=y if labelled else None)
    for odd in (100 * x, x / 100, -x, 0 * x, 1e300 * x):
        assert detector.predict(odd).all()
        assert detector(odd).isfinite().all()
    close(detector.location, (x / x.norm(dim=1, keepdim=True)).mean(0), 0.02)


def test_many_classes_keep_few_axes_and_score_in_chunks(monkeypatch):
    monkeypatch.setattr(moments, "_MAX_AXIS_CELLS", 20 * 32 * 3)
    x, y = mixture([60] * 20, 32, 2)
    detector = ts.OutlierDetector().fit(x, classes=y)
    assert detector._model.gaussians.axes.shape == (32, 20, 3)
    new = mixture([2500] * 20, 32, 2, seed=1)[0]
    close(detector(new)[::100], detector(new[::100]), 1e-10)
    assert 0.003 < share(detector.predict(new)) < 0.02


@pytest.mark.parametrize("options", [{}, {"normalize": True}, {"missing": "ignore"}])
def test_scores_differentiate_store_and_load(options):
    x, y = mixture([40, 40, 1], 3)
    detector = ts.OutlierDetector(**options).fit(x, classes=y)
    assert torch.autograd.gradcheck(detector, x[::20].clone().requires_grad_())
    torch.save(detector.state_dict(), file := io.BytesIO())
    (other := ts.OutlierDetector()).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert other.p_value(x).equal(detector.p_value(x))
    assert other.label_scores(x, y).equal(detector.label_scores(x, y))


def test_onnx_and_compile_take_classes():
    x, y = mixture([50, 50], 4)
    model, x = Both(ts.OutlierDetector(normalize=True).fit(x, classes=y)), x.float()
    for found, expected in zip(in_onnx(model, x), model(x), strict=True):
        close(found, expected, 1e-5)
    torch.compiler.reset()
    close(torch.compile(model.detector, backend="aot_eager", fullgraph=True)(x), model(x)[0], 1e-6)


def test_a_trained_classifier_gives_up_unseen_digits_and_wrong_labels():
    found = benchmark.trial(*benchmark.images("digits"), "MLP", 0.2, seed=0)
    results = benchmark.judge(found)
    unseen = results["unseen classes"]
    assert unseen["classes"] > max(0.95, unseen["Mahalanobis++"])
    assert results["wrong labels"]["classes"] > 0.985
