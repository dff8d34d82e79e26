"""The detector on rows like a pretrained encoder's: wide, with few in each of many classes."""

import functools

import numpy as np
import pytest
import torch
import transformers
from sklearn.metrics import average_precision_score
from torch import nn

import torchscatter as ts
from benchmarks.classes import auc, mahalanobis

from .reference import close
from .test_classes import mixture, share
from .test_global_state import SETTINGS


@functools.cache
def features(each, seed, first=0, classes=24, p=160):
    """Centres lie in a few directions, and each class varies along axes of its own."""
    fixed, drawn = torch.Generator().manual_seed(0), torch.Generator().manual_seed(seed)
    basis = torch.randn(16, p, generator=fixed)
    centres = 0.2 * torch.randn(2 * classes, 16, generator=fixed) @ basis
    axes = 0.3 * torch.randn(2 * classes, 6, p, generator=fixed)
    y = first + torch.arange(each * classes) % classes
    own = (torch.randn(len(y), 1, 6, generator=drawn) @ axes[y]).squeeze(1)
    return 1 + centres[y] + own + torch.randn(len(y), p, generator=drawn), y


@pytest.mark.parametrize(
    ("options", "labelled"), [({"normalize": True}, True), ({}, True), ({"modes": "auto"}, False)]
)
def test_unseen_classes_stand_out_at_the_stated_rate(options, labelled):
    (x, y), (known, _), (unseen, _) = features(100, 1), features(200, 2), features(40, 3, 24)
    detector = ts.OutlierDetector(**options).fit(x, classes=y if labelled else None)
    pooled = mahalanobis(x, y)
    assert auc(detector(known), detector(unseen)) > auc(pooled(known), pooled(unseen)) + 0.02
    assert 0.004 < share(detector.predict(known)) < 0.02
    assert detector.predict(known + 3 * torch.randn_like(known)).all()
    assert detector.predict(1e6 * known[:9]).all()


@pytest.mark.parametrize("step", [1, "any"])
def test_wrong_labels_are_found_and_do_no_harm(step):
    (x, y), (known, truth), (unseen, _) = features(100, 1), features(50, 2), features(40, 3, 24)
    wrong = torch.rand(len(y)) < 0.2
    given = (y + wrong * (torch.randint(1, 24, y.shape) if step == "any" else step)) % 24
    clean, noisy = (ts.OutlierDetector(normalize=True).fit(x, classes=k) for k in (y, given))
    scores = noisy.label_scores(x, given)
    assert average_precision_score(wrong, scores) > 0.99
    assert (scores > 0).equal(noisy.classify(x) != given)
    assert share(noisy.classify(known) == truth) > 0.97
    assert auc(noisy(known), noisy(unseen)) > auc(clean(known), clean(unseen)) - 0.01


def test_a_score_is_the_same_alone_compiled_stored_and_under_any_setting():
    x, y = features(30, 1)
    detector = ts.OutlierDetector(normalize=True).fit(x, classes=y)
    expected, state = detector(new := features(3, 2)[0].double()), detector.state_dict()
    close(torch.stack([detector(row) for row in new]), expected, 1e-12)
    torch.compiler.reset()
    close(torch.compile(detector, backend="aot_eager", fullgraph=True)(new), expected, 1e-12)
    assert torch.autograd.gradcheck(detector, new[:2].clone().requires_grad_(), fast_mode=True)
    assert detector(new[:0]).shape == (0,)
    (loaded := ts.OutlierDetector()).load_state_dict(state)
    assert loaded.label_scores(x, y).equal(detector.label_scores(x, y))
    for name, setting in (SETTINGS | {"autocast": lambda: torch.autocast("cpu")}).items():
        with setting():
            assert detector.fit(x, classes=y)(new).equal(expected), name


def test_features_of_which_half_are_zero_are_an_embedding():
    x, y = features(100, 1)
    x = (x - x.median(0).values + 0.02 * torch.randn(160)).relu()
    expected = ts.OutlierDetector(standardize=False).fit(x, classes=y)
    assert ts.OutlierDetector().fit(x, classes=y)(x).equal(expected(x))
    assert ts.audit(x).scores.equal(ts.audit(x, detector=ts.OutlierDetector(normalize=True)).scores)


@pytest.mark.parametrize("size", [1, 2])
def test_a_class_of_gross_rows_spoils_nothing(size):
    (x, y), new = features(100, 1), features(50, 2)[0]
    rows, labels = torch.cat([x, 1e25 * x[:size]]), torch.cat([y, torch.full((size,), 99)])
    detector = ts.OutlierDetector().fit(rows, classes=labels)
    close(detector(new), ts.OutlierDetector().fit(x, classes=y)(new), 0.05)
    assert detector.label_scores(rows, labels).isfinite().all()
    assert ts.audit(rows, classes=labels, detector=detector).flags[-size:].all()


def test_classify_gives_labels_as_they_were_given():
    x, y = mixture([40, 40, 40])
    names = np.array(["ant", "bee", "cat"])[y]
    assert ts.OutlierDetector().fit(x, classes=7 * y - 3).classify(x).equal(7 * y - 3)
    by_name = ts.OutlierDetector(missing="ignore").fit(x, classes=names)
    assert by_name.classify(x.view(2, 60, 8)).tolist() == names.reshape(2, 60).tolist()
    assert by_name.classify(x[0]) == "ant"
    modes = ts.OutlierDetector(modes=3).fit(x).classify(x)
    assert len(torch.stack([modes, y], 1).unique(dim=0)) == len(modes.unique()) == 3
    with pytest.raises(ValueError, match="no cells"):
        by_name.classify(x * torch.nan)
    with pytest.raises(RuntimeError, match="needs classes or modes"):
        ts.OutlierDetector().fit(x).classify(x)


def test_automatic_modes_serve_a_table_with_natural_groups():
    (x, _), (new, _) = mixture([750, 250], 5), mixture([3000, 1000], 5, seed=1)
    detector = ts.OutlierDetector(modes="auto").fit(x)
    assert 0.003 < share(detector.predict(new)) < 0.025
    assert detector.predict((x[:750].mean(0) + x[750:].mean(0)) / 2)
    assert (
        ts.OutlierDetector(modes="auto").fit(x[:50])(x).equal(ts.OutlierDetector().fit(x[:50])(x))
    )


def test_a_clear_group_in_a_small_table_is_flagged():
    rng, recalls, alarms = np.random.default_rng(0), [], []
    for _ in range(10):
        x = rng.standard_normal((2086, 8))
        x[:15] += np.geomspace(8, 25, 15)[:, None] * np.eye(8)[np.arange(15) % 2]
        flags = ts.OutlierDetector().fit(x[:86]).predict(x)
        recalls.append(share(flags[:15]))
        alarms.append(share(flags[86:]))
    assert np.mean(recalls) > 0.9
    assert np.mean(alarms) < 0.025


@pytest.mark.parametrize(("n", "p"), [(200, 10), (300, 60), (100, 100)])
def test_missing_cells_keep_the_rate_of_false_alarms(n, p):
    rates = []
    for _ in range(4):
        x = torch.randn(n + 1500, p).where(torch.rand(n + 1500, p) > 0.15, torch.nan)
        rates.append(share(ts.OutlierDetector(0.05, missing="ignore").fit(x[:n]).predict(x[n:])))
    assert 0.025 < np.mean(rates) < 0.08


class Scored(transformers.PreTrainedModel):
    config_class = transformers.BertConfig

    def __init__(self, config):
        super().__init__(config)
        self.body = nn.Linear(4, 4)
        if getattr(config, "scored", True):
            self.detector = ts.OutlierDetector()
        self.post_init()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_detector_survives_save_pretrained(dtype, tmp_path):
    (x, y), model = features(30, 1), Scored(transformers.BertConfig())
    model.detector.fit(x, classes=[f"class {k}" for k in y]).calibrate(features(9, 2)[0])
    model.save_pretrained(tmp_path)
    loaded = Scored.from_pretrained(tmp_path, dtype=dtype).to("cpu").detector
    assert loaded.p_value(x).equal(model.detector.p_value(x))
    assert loaded.classify(x).tolist() == model.detector.classify(x).tolist()


def test_a_new_detector_on_a_pretrained_model_can_be_fitted(tmp_path):
    Scored(transformers.BertConfig(scored=False)).save_pretrained(tmp_path)
    model, x = Scored.from_pretrained(tmp_path, scored=True).to("cpu"), torch.randn(50, 3)
    assert not model.detector.fitted
    model.detector.fit(x)
    model.save_pretrained(tmp_path)
    assert Scored.from_pretrained(tmp_path).detector(x).equal(model.detector(x))
