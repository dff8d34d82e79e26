"""The outliers, label scores and crowds of an audit."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from lightning.pytorch import LightningModule
from sklearn.metrics import average_precision_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchscatter as ts
from torchscatter.lightning import OutlierScoring

from .ranks import on_ranks
from .reference import close
from .test_classes import mixture, share
from .test_features import features


def spoilt():
    """A crowd in class 3, wrong labels in rows 0 to 39, and outliers in rows 40 to 44."""
    x, y = (t.clone() for t in features(200, 1, classes=8))
    crowd = (y == 3).nonzero()[-25:, 0]
    x[crowd] += 1.2 * torch.randn(160)
    y[:40], x[40:45] = (y[:40] + 1) % 8, x[40:45] + 3 * torch.randn(5, 160)
    return x, y, crowd


def test_each_kind_of_fault_is_found():
    x, y, crowd = spoilt()
    found = ts.audit(x, classes=y)
    assert (found.crowds[0].label, set(found.crowds[0].indices.tolist())) == (
        3,
        set(crowd.tolist()),
    )
    planted = torch.isin(torch.arange(len(x)), crowd)
    assert average_precision_score(planted[45:], found.crowd_scores[45:]) > 0.95
    assert average_precision_score(torch.arange(len(x)) < 40, found.label_scores) > 0.95
    assert found.suggested[:40].equal((y[:40] - 1) % 8)
    assert (found.suggested != y).equal(found.label_scores > 0)
    assert found.flags[40:45].all()
    assert "25 rows of class 3" in str(found)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("copies", [1, 3])
def test_clean_rows_are_judged_as_new_ones(labelled, copies):
    x, y = (t.repeat_interleave(copies, 0) for t in features(60, 1, classes=8 if labelled else 4))
    found = ts.audit(x, classes=y if labelled else None)
    assert 0.02 < share(found.p_values < 0.05) < 0.09
    fit = ts.OutlierDetector(normalize=True).fit(x, classes=y if labelled else None)
    new = fit(features(60, 2, classes=8 if labelled else 4)[0]).median()
    assert abs(found.scores.median() - new) < 0.3 * (new - fit(x).median())


@pytest.mark.parametrize(
    "draw", [torch.randn, lambda *s: torch.randn(s) / torch.rand(s[0], 1) ** 0.3]
)
def test_a_clean_class_has_no_crowd(draw):
    assert ts.audit(draw(3000, 20), classes=torch.arange(3000) % 5).crowds == []


def test_a_placeholder_that_is_repeated_is_a_crowd_without_classes():
    x = torch.randn(1000, 30)
    x[::10] = 2 * torch.randn(30)
    found = ts.audit(x)
    assert (found.crowds[0].label, found.label_scores, found.suggested) == (None, None, None)
    assert found.crowds[0].indices.sort().values.equal(torch.arange(0, 1000, 10))


def test_tiny_classes_one_class_and_rows_that_are_not_finite():
    x, y = mixture([200, 200, 2, 1, 1])
    x[0, 1], x[-1] = torch.nan, torch.inf
    found = ts.audit(x, classes=y)
    assert found.scores[[0, -1]].isinf().all()
    assert found.flags[[0, -1]].all()
    assert found.scores[1:-1].isfinite().all()
    assert found.label_scores.isfinite().all()
    assert found.suggested.equal(y)
    assert "Not finite, and so flagged: 2" in found.to_html().html
    alone = ts.audit(x[:200], classes=["only"] * 200)
    assert not alone.label_scores.any()
    assert alone.scores.equal(ts.audit(x[:200]).scores)
    assert ts.audit(x[1:4]).p_values.isfinite().all()
    with pytest.raises(ValueError, match="0 rows without NaN"):
        ts.audit(x * torch.nan)
    with pytest.raises(ValueError, match="one label for each"):
        ts.audit(x, classes=y[1:])
    with pytest.raises(TypeError, match="must be an OutlierDetector"):
        ts.audit(x, detector="default")


def test_frames_memory_maps_and_a_detectors_options(tmp_path):
    x, y = mixture([150, 150], 4)
    x[7, 2] += 30
    frame = pd.DataFrame(x.numpy(), [f"r{k}" for k in range(300)], ["a", "b", "<c>", "d"])
    kinds = pd.Series(np.array(["no", "yes"])[y], frame.index)
    found = ts.audit(frame, classes=kinds[::-1])
    table = found.to_frame()
    assert table.index.equals(frame.index)
    assert (table["suggested"] == kinds).drop("r7").all()
    assert table["score"].idxmax() == "r7"
    assert re.search(r"<p>&lt;c&gt; = [^<]*</p><figcaption>row r7", found.to_html().html)
    assert isinstance(ts.audit(pl.from_pandas(frame)).to_frame(), pl.DataFrame)
    np.save(tmp_path / "x.npy", x.numpy())
    close(ts.audit(np.load(tmp_path / "x.npy", "r"), classes=y).scores, found.scores, 1e-9)

    x[::5, 0], detector = torch.nan, ts.OutlierDetector(0.2, missing="ignore")
    assert 0.12 < share(ts.audit(x, classes=y, detector=detector).flags) < 0.28
    assert not detector.fitted


class Counting(LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.seen = nn.Linear(8, 6).double(), []

    def forward(self, x):
        self.seen.append(len(x))
        return self.body(x)


def from_a_model(rank=0, size=1):
    (x, y), model = mixture([100, 101]), Counting()
    loader = DataLoader(TensorDataset(x, y), 32, shuffle=True, drop_last=True)
    found = OutlierScoring("body", classes=1).audit(model, loader)
    assert sum(model.seen) == -(-201 // size) + 2  # Two samples run again, to check the pooling.
    expected = ts.audit(model.body(x), classes=y, detector=ts.OutlierDetector(normalize=True))
    close(found.scores, expected.scores, 1e-5)
    assert found.labels.equal(y)


def test_the_callback_audits_in_dataset_order(tmp_path):
    from_a_model()
    on_ranks(from_a_model, 2, tmp_path)
