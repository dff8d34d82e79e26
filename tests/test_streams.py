"""The detector and the audit on loaders and other iterables of batches."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchscatter as ts
from torchscatter._tables import stream

from .reference import close


@pytest.fixture
def table():
    y = torch.arange(700) % 3
    return torch.randn(700, 5) + 4 * y[:, None], y


@pytest.fixture(autouse=True)
def _on_disk(monkeypatch):
    monkeypatch.setattr(stream, "_IN_MEMORY", 4096)
    monkeypatch.setattr(stream, "_GAP", 64)


BATCHES = {
    "loader": lambda x, y: DataLoader(x, 64),
    "pairs": lambda x, y: DataLoader(TensorDataset(x, y), 64),
    "generator": lambda x, y: (part for part in x.split(64)),
    "list": lambda x, y: [x[:0], *x.split(300)],
    "arrays": lambda x, y: iter(np.array_split(x.numpy(), 9)),
    "gradients": lambda x, y: iter(x.clone().requires_grad_().split(64)),
}


@pytest.mark.parametrize("kind", BATCHES)
def test_batches_give_the_fit_and_calibration_of_the_joined_rows(kind, table):
    x, y = table
    expected = ts.OutlierDetector().fit(x)
    found = ts.OutlierDetector().fit(BATCHES[kind](x, y))
    assert found(x).equal(expected(x))
    found.calibrate(BATCHES[kind](x, y))
    assert found.p_value(1.1 * x).equal(expected.calibrate(x).p_value(1.1 * x))
    assert found.drift(BATCHES[kind](1.1 * x, y)) == expected.drift(1.1 * x)


def test_labels_come_with_the_batches_or_beside_them(table):
    x, y = table
    mask = torch.arange(700) % 7 > 0
    expected = ts.OutlierDetector().fit(x, mask, classes=y).label_scores(x, y)
    pairs = DataLoader(TensorDataset(x, y), 64)
    for batches, classes in [
        (pairs, y),
        (pairs, 1),
        (pairs, lambda batch: batch[1]),
        (({"x": rows, "y": labels} for rows, labels in pairs), "y"),
    ]:
        found = ts.OutlierDetector().fit(batches, mask, classes=classes)
        assert found.label_scores(x, y).equal(expected)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_frames_are_matched_by_name(convert, table):
    x, y = table
    frame = pd.DataFrame(x.double().numpy(), columns=list("abcde"))
    labelled = frame.assign(kind=np.array(["p", "q", "r"])[y])
    batches = map(convert, [labelled[:300], labelled[300:].iloc[:, ::-1]])
    found = ts.OutlierDetector().fit(batches, classes="kind")
    expected = ts.OutlierDetector().fit(frame, classes=labelled["kind"])
    assert found(frame.iloc[:, ::-1]).equal(expected(frame))


def test_a_later_batch_in_float64_loses_nothing(table):
    first = table[0]
    second = torch.randn(300, 5, dtype=torch.float64)
    joined = torch.cat([first.double(), second])
    expected = ts.OutlierDetector().fit(joined)(joined)
    assert ts.OutlierDetector().fit(iter([first, second]))(joined).equal(expected)


def test_an_audit_reads_its_batches_once(table):
    x, y = table
    x[5, 0] = torch.nan
    found = ts.audit(zip(x.split(64), y.split(64), strict=True), classes=1)
    expected = ts.audit(x, classes=y)
    assert found.scores.equal(expected.scores)
    close(found.label_scores, expected.label_scores, 1e-12)
    assert found.labels.equal(y)


def test_the_batches_are_not_kept_in_memory():
    batches = (np.random.default_rng(seed).random((1000, 64)) for seed in range(100))
    tracemalloc.start()
    source, _ = stream.open_rows(batches, None)
    rows = source.take(torch.tensor([99_999, 0, 1000, 0]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 100_000 * 64 * 8
    assert np.array_equal(rows[2], np.random.default_rng(1).random((1000, 64))[0])
    assert rows[1].equal(rows[3])


def test_bad_batches_are_named_and_the_fit_stays(table):
    x, y = table
    detector = ts.OutlierDetector().fit(x)
    before = detector.p_value(x)
    broken = x.clone()
    broken[650, 2] = torch.inf
    for batches, classes, message in [
        (iter([]), None, "no batches"),
        (iter([x, x[:, :4]]), None, r"batch 1 has shape \(700, 4\)"),
        (iter(x), None, "Put single rows into batches"),
        (iter([(x, y[1:])]), 1, "700 rows but 699 labels"),
        (iter([x]), "label", "not in the batch"),
        (iter(broken.split(100)), None, "Row 650 holds"),
    ]:
        with pytest.raises(ValueError, match=message):
            detector.fit(batches, classes=classes)
    with pytest.raises(ValueError, match="no rows"):
        detector.calibrate(iter([]))
    assert detector.p_value(x).equal(before)
