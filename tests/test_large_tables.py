"""Tables that are far larger than the sample on which rows are chosen."""

import io
import sys

import numpy as np
import pytest
import torch

import torchscatter as ts
from torchscatter._runtime import progress

from .reference import close
from .test_classes import share


class Watched(np.memmap):
    """Notes the most rows that were read at once."""

    most = 0

    def __getitem__(self, at):
        part = np.array(super().__getitem__(at).view(np.ndarray))
        Watched.most = max(Watched.most, len(part))
        return part


@pytest.mark.parametrize("options", [{}, {"missing": "ignore"}, {"modes": 2}, {"normalize": True}])
def test_a_memory_map_is_read_in_parts(options, tmp_path):
    x, y = 5 + torch.randn(150_000, 16), torch.arange(150_000) % 2
    x[y == 1, 0] += 20 * bool(options.keys() - {"missing"})
    x[::9, 3] = x[::9, 3] * (torch.nan if "missing" in options else 1)
    x.half().numpy().tofile(tmp_path / "rows")
    mapped, Watched.most = Watched(tmp_path / "rows", np.float16, "r", shape=x.shape), 0
    classes = y if "normalize" in options else None
    flags = ts.OutlierDetector(**options).fit(mapped, classes=classes).predict(mapped)
    assert 1000 < Watched.most <= 2**16
    assert 0.006 < share(flags) < 0.014


def test_the_moments_come_from_all_clean_rows():
    x = torch.randn(600_000, 8, dtype=torch.float64)
    x[-60_000:] += 8
    detector = ts.OutlierDetector().fit(x)
    assert detector.location.abs().max() < 0.005  # a sample of 16,384 would be off by 0.015
    assert (detector.covariance - torch.eye(8)).abs().max() < 0.01
    assert detector.predict(x[-60_000:]).all()


def test_a_bad_row_is_named_by_its_place_in_the_whole():
    x = np.random.default_rng(0).standard_normal((100_000, 16))
    detector = ts.OutlierDetector().fit(x)
    x[90_001, 2] = np.inf
    for call in (detector.fit, detector):
        with pytest.raises(ValueError, match="Row 90001 holds"):
            call(x)
    keep = np.arange(len(x)) != 90_001
    close(detector.fit(x, keep).location, ts.OutlierDetector().fit(x[keep]).location, 1e-12)


@pytest.mark.parametrize("place", ["terminal", "notebook", "log"])
def test_progress_shows_only_where_someone_looks(place, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return place == "terminal"

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    monkeypatch.setattr(progress, "_DELAY", 0)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", object())
    ts.OutlierDetector().fit(torch.randn(100, 3))
    assert ("Fitting" in stream.getvalue()) == (place != "log")
