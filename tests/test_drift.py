"""The test of a batch against the calibration rows."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchscatter as ts
from torchscatter._detect import drift


def draw(count, weights=(1.0, 1.0, 1.0)):
    """Three classes with heavy tails."""
    y = torch.multinomial(torch.tensor(weights), count, replacement=True)
    return torch.randn(count, 6) / torch.rand(count, 1) ** 0.2 + 10 * torch.eye(3, 6)[y], y


@pytest.fixture
def detector():
    x, y = draw(900)
    return ts.OutlierDetector().fit(x, classes=y).calibrate(draw(1000)[0])


@pytest.mark.parametrize("kind", ["continuous", "flags with missing cells"])
def test_clean_batches_get_valid_p_values(kind, detector, monkeypatch):
    monkeypatch.setattr(drift, "_DRAWS", 499)

    def rows(count):
        if kind == "continuous":
            return draw(count)[0]
        flags = (torch.rand(count, 4) < 0.2).double()
        return flags.where(torch.rand(count, 4) > 0.05, torch.nan)

    if kind != "continuous":
        detector = ts.OutlierDetector(missing="ignore").fit(rows(500))
    results = [detector.calibrate(rows(150)).drift(rows(60)) for _ in range(120)]
    for p_values in np.transpose([[found.p_value, *found.parts.values()] for found in results]):
        assert stats.kstest(p_values, "uniform", alternative="greater").pvalue > 0.001
        assert np.mean(p_values <= 0.05) <= 0.1


def test_each_change_shows_in_its_own_part(detector):
    with_outliers = draw(500)[0]
    with_outliers[:25, 5] += 15
    changed = {
        "outliers": with_outliers,
        "bulk": draw(500)[0] + 0.5 * torch.eye(6)[4],
        "classes": draw(500, (2.0, 1.0, 1.0))[0],
    }
    for name, batch in changed.items():
        found = detector.drift(batch)
        assert found.p_value < 0.01
        assert [part for part, p_value in found.parts.items() if p_value < 0.003] == [name]
    narrower = draw(500)[0] * torch.tensor([1, 1, 1, 0.5, 0.5, 0.5])
    assert detector.drift(narrower).parts["bulk"] < 0.01


def test_two_classes_agree_with_fishers_exact_test():
    found = drift._compare_mix(np.array([60, 40]), np.array([46, 54]), np.random.default_rng(0))
    assert found == pytest.approx(stats.fisher_exact([[60, 40], [46, 54]]).pvalue, abs=0.008)


def test_it_is_repeatable_stored_and_leaves_the_global_generators_alone(detector):
    batch = draw(200)[0]
    state = torch.get_rng_state()
    found = detector.drift(batch)
    assert torch.get_rng_state().equal(state)
    loaded = ts.OutlierDetector()
    loaded.load_state_dict(detector.state_dict())
    assert loaded.drift(batch.flip(0).view(2, 100, 6)) == found
    assert 0 < detector.drift(batch[0]).p_value <= 1


def test_a_released_calibration_is_compared_by_its_scores():
    stored = torch.load(Path(__file__).parent / "fixtures/detector-v1.pt", weights_only=True)
    detector = ts.OutlierDetector()
    detector.load_state_dict(stored["state"])
    found = detector.drift(100 * stored["input"].repeat(10, 1))
    assert set(found.parts) == {"outliers", "bulk"}
    assert found.p_value < 0.01


def test_it_says_what_is_lacking(detector):
    with pytest.raises(ValueError, match="no rows"):
        detector.drift(torch.empty(0, 6))
    x = draw(100)[0]
    with pytest.raises(RuntimeError, match=r"Call calibrate\(reference\) first"):
        detector.fit(x).drift(x)
