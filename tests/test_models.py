"""The detector's two models: the choice, garbage, wrong labels and categories."""

from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict

import torchscatter as ts
from torchscatter._detect import labelling

from .reference import close


def share(flags):
    return flags.double().mean().item()


def embedding(count, seed, classes=8, p=160):
    """Classes about a common offset, each varying along a few axes of its own."""
    fixed = torch.Generator().manual_seed(0)
    drawn = torch.Generator().manual_seed(seed)
    centres = 0.7 * torch.randn(classes, p, generator=fixed)
    axes = 0.3 * torch.randn(classes, 6, p, generator=fixed)
    labels = torch.arange(count) % classes
    own = (torch.randn(count, 1, 6, generator=drawn) @ axes[labels]).squeeze(1)
    return 1 + centres[labels] + own + torch.randn(count, p, generator=drawn), labels


def test_the_choice_is_shown_stored_and_can_be_overruled():
    x, y = embedding(400, 1)
    assert ts.OutlierDetector().fitted_model is None
    for options, rows, labels, expected in [
        ({}, x, y, "embedding"),
        ({}, x[:, :20], y, "table"),
        ({}, x, None, "table"),
        ({"missing": "ignore"}, x, y, "table"),
        ({"model": "table"}, x, y, "table"),
        ({"model": "embedding"}, x[:, :20], y, "embedding"),
        ({"model": "embedding"}, x, None, "embedding"),
    ]:
        detector = ts.OutlierDetector(**options).fit(rows, classes=labels)
        loaded = ts.OutlierDetector()
        loaded.load_state_dict(detector.state_dict())
        assert detector.fitted_model == loaded.fitted_model == expected
        assert f"fitted_model={expected!r}" in repr(loaded)
        assert loaded.p_value(rows).equal(detector.p_value(rows))
        assert share(detector.predict(embedding(1000, 2)[0][:, : rows.shape[1]])) < 0.03
        assert share(detector.predict(rows + 4 * torch.randn_like(rows))) > 0.95


def test_impossible_models_and_complex_rows_are_refused():
    with pytest.raises(ValueError, match="model must be one of"):
        ts.OutlierDetector(model="image")
    with pytest.raises(ValueError, match="takes no missing cells"):
        ts.OutlierDetector(model="embedding", missing="ignore")
    x = torch.randn(50, 3, dtype=torch.complex64)
    fitted = ts.OutlierDetector().fit(x.real)
    for call in (fitted, fitted.calibrate, ts.OutlierDetector().fit, ts.audit):
        for rows in (x, x.numpy()):
            with pytest.raises(TypeError, match="complex"):
                call(rows)
    with pytest.raises(TypeError, match="complex"):
        ts.OutlierDetector().fit(iter(x.split(10)))


@pytest.mark.parametrize("columns", [127, 128, 300])
def test_a_bad_cell_shows_at_any_width(columns):
    mixing = torch.randn(60, columns) / 60**0.5
    centres = 2 * torch.randn(3, 60)
    y = torch.arange(2700) % 3
    x = (torch.randn(2700, 60) + centres[y]) @ mixing + 0.02 * torch.randn(2700, columns)
    detector = ts.OutlierDetector().fit(x[:1800], classes=y[:1800])
    new = x[1800:]
    assert share(detector.predict(new)) < 0.025
    assert share(detector.predict(new + torch.eye(columns)[5])) > 0.95


@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.parametrize("kind", ["blank", "amid the classes"])
def test_garbage_under_random_labels_is_found(kind, count):
    x, y = embedding(800, 1)
    # Both kinds have an ordinary length, and the second is no further from a class than is usual.
    centre = x.mean(0) + torch.randn(160) if kind != "blank" else 1 + 1.5 * torch.randn(160)
    garbage = centre + (kind != "blank") * 0.3 * torch.randn(2 * count, 160)
    x = torch.cat([x, garbage[:count]])
    y = torch.cat([y, torch.arange(count) % 8])
    detector = ts.OutlierDetector(normalize=True).fit(x, classes=y)
    found = ts.audit(x, classes=y)
    planted = torch.arange(len(x)) >= 800
    assert average_precision_score(planted, detector(x)) > 0.95
    assert average_precision_score(planted, found.scores) > 0.95
    assert found.flags[planted].all()
    assert detector.predict(garbage[count:]).all()
    assert share(detector.predict(embedding(2000, 2)[0])) < 0.025


def test_near_duplicates_that_share_their_label_are_no_garbage():
    x, y = embedding(800, 1)
    x = torch.cat([x, x[:10].repeat(4, 1) + 0.05 * torch.randn(40, 160)])
    y = torch.cat([y, y[:10].repeat(4)])
    y[-1] = (y[-1] + 1) % 8
    assert share(ts.audit(x, classes=y).flags[800:]) <= 0.1


@pytest.mark.parametrize("columns", [8, 200])
def test_wrong_labels_beside_a_rare_class_match_logistic_regression(columns):
    truth = (torch.rand(3000) < 0.05).long()
    x = torch.randn(3000, columns)
    x[:, :4] += 1.5 * truth[:, None]
    wrong = torch.rand(3000) < 0.03
    given = (truth ^ wrong.long()).numpy()
    peer = cross_val_predict(LogisticRegression(C=0.02), x.numpy(), given, method="predict_proba")
    expected = average_precision_score(wrong, -peer[np.arange(3000), given])
    assert average_precision_score(wrong, ts.audit(x, classes=given).label_scores) > expected - 0.03


def test_label_scores_are_the_log_odds_of_bayes_rule():
    y = (torch.rand(20_000) < 0.1).long()
    x = torch.randn(20_000, 2).double() + torch.tensor([3.0, 0]) * y[:, None]
    new = torch.stack([torch.linspace(1, 3, 9), torch.zeros(9)], 1).double()
    expected = 3 * new[:, 0] - 4.5 + np.log(1 / 9)
    found = ts.OutlierDetector().fit(x, classes=y).label_scores(new, [0] * 9)
    assert (found - expected).abs().max() < 0.4


def test_the_gradient_of_the_label_likelihood():
    rng = np.random.default_rng(0)
    problem = labelling._Likelihood(
        classes=rng.permuted(np.tile(np.arange(5), (30, 1)), axis=1)[:, :3],
        costs=rng.random((2, 30, 3)),
        log_priors=rng.random((30, 3)),
        moves=rng.random((30, 3)),
    )
    point = rng.standard_normal(8)
    steps = 1e-6 * np.eye(8)
    slopes = [(problem.loss(point + h)[0] - problem.loss(point - h)[0]) / 2e-6 for h in steps]
    close(problem.loss(point)[1], np.array(slopes), 1e-6)


def test_a_mistyped_label_attracts_no_rows():
    x, y = load_wine(return_X_y=True)
    labels = np.array([f"c{k}" for k in y], dtype=object)
    labels[120] = "C1"
    assert (ts.audit(x, classes=labels).suggested == "C1").sum() <= 1
    assert (ts.OutlierDetector().fit(x, classes=labels).classify(x) == "C1").sum() <= 1


def one_hot(rng, n, weights):
    return np.eye(len(weights))[rng.choice(len(weights), n, p=weights / weights.sum())]


CATEGORIES = {
    "5 levels": lambda rng, n: one_hot(rng, n, np.array([50, 25, 15, 7, 3])),
    "40 levels": lambda rng, n: one_hot(rng, n, np.arange(1, 41) ** -1.3),
    "rare flags": lambda rng, n: rng.random((n, 6)) < 0.02,
    "sparse units": lambda rng, n: (rng.standard_normal((n, 20)) - np.linspace(0, 3, 20)).clip(0),
}


@pytest.mark.parametrize("kind", CATEGORIES)
@pytest.mark.parametrize("variant", ["plain", "missing", "classes", "modes"])
def test_categories_neither_blind_nor_alarm(kind, variant):
    rng = np.random.default_rng(0)
    x = np.c_[rng.standard_normal((6000, 4)), CATEGORIES[kind](rng, 6000)]
    y = np.arange(6000) % 3
    if variant == "classes":
        x[:, 1] += 4 * y
    if variant == "missing":
        x[0, 3] = np.nan
    options = {"missing": {"missing": "ignore"}, "modes": {"modes": 3}}.get(variant, {})
    detector = ts.OutlierDetector(**options)
    detector.fit(x[:2000], classes=y[:2000] if variant == "classes" else None)
    new = x[2000:]
    assert share(detector.predict(new)) < 0.025
    new[:, 0] = 9
    assert share(detector.predict(new)) > 0.95


@pytest.mark.parametrize("modes", [3, "auto"])
def test_modes_of_flags_alone_keep_the_rate(modes):
    x = (torch.rand(6000, 10) < 0.05).double()
    detector = ts.OutlierDetector(modes=modes).fit(x[:2000])
    assert share(detector.predict(x[2000:])) < 0.025
    assert detector.predict((torch.arange(10) < 6).double())


def test_two_levels_at_once_break_a_one_hot_group():
    rng = np.random.default_rng(0)
    x = np.c_[rng.standard_normal((2000, 4)), CATEGORIES["5 levels"](rng, 2000)]
    detector = ts.OutlierDetector().fit(x)
    assert detector.predict([[0, 0, 0, 0, 1, 1, 0, 0, 0], [0] * 9]).all()


def test_levels_that_keep_turning_up_are_no_alarm():
    rng = np.random.default_rng(0)
    rates = []
    for _ in range(5):
        x = np.c_[rng.standard_normal((2300, 4)), one_hot(rng, 2300, np.arange(1, 61) ** -1.3)]
        detector = ts.OutlierDetector().fit(x[:300])
        rates.append(share(detector.predict(x[300:])))
        assert share(detector.predict(x[300:] + 15 * np.eye(64)[0])) > 0.95
    assert np.mean(rates) < 0.025


def test_saturated_units_of_few_rows_keep_the_rate():
    """As in BERT's pooler. Standardising would blow up the columns that rarely leave 1."""
    mixing = torch.randn(12, 300) * 0.3
    x = (torch.randn(2200, 12) @ mixing + torch.linspace(0, 8, 300)).tanh()
    x = x.double()
    detector = ts.OutlierDetector().fit(x[:200])
    assert share(detector.predict(x[200:])) < 0.03
    assert share(detector.predict(x[200:] + 0.5 * torch.randn(2000, 300))) > 0.9


@pytest.mark.parametrize("name", ["table", "embedding"])
def test_a_detector_of_format_4_gives_the_results_that_it_gave(name):
    stored = torch.load(Path(__file__).parent / "fixtures/detectors-v4.pt", weights_only=True)[name]
    detector = ts.OutlierDetector()
    detector.load_state_dict(stored["state"])
    x = stored["input"]
    assert detector.fitted_model == name
    close(detector(x), stored["output"], 1e-10)
    close(detector.p_value(x), stored["p_value"], 1e-10)
    close(detector.label_scores(x, stored["classes"]), stored["label_scores"], 1e-10)
    assert set(detector.drift(x).parts) == {"outliers", "bulk", "classes"}
