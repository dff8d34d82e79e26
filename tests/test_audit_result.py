"""The rows to keep, the frame, and a saved audit."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchscatter as ts

from . import dirty
from .dirty import dirty_audit, dirty_table

FIXTURES = Path(__file__).parent / "fixtures"


def test_each_dropped_row_has_one_reason():
    found = dirty_audit()
    frame = found.to_frame()
    expected = {
        dirty.OUTLIER: "outlier",
        dirty.WRONG: "wrong label",
        dirty.DUPLICATE: "duplicate",
        dirty.LEAK: "leak",
        dirty.CONFLICTING[1]: "duplicate",
        dirty.ORIGINAL: "",
        dirty.LEAKED: "",
    }
    assert {row: frame["reason"].iloc[row] for row in expected} == expected
    assert found.keep.equal(~(found.flags | found.wrong_labels | (found.duplicate_of >= 0)))
    assert frame["keep"].tolist() == found.keep.tolist() == (frame["reason"] == "").tolist()
    assert frame["duplicate_of"].iloc[dirty.LEAK] == dirty.LEAKED
    assert frame.index[frame["leak"]].tolist() == [f"img{dirty.LEAK}.jpg"]
    assert "led by rows img5.jpg" in str(found)


def test_an_audit_shares_nothing_with_its_input_or_its_frames():
    frame = pd.DataFrame(dirty_table()[0].numpy())
    found = ts.audit(frame)
    page = found.to_html().html
    frame.index = frame.index[::-1]
    frame.iloc[:] = 0
    found.to_frame().index.name = "changed"
    assert found.to_frame()["score"].idxmax() == dirty.OUTLIER
    assert found.to_frame().index.name is None
    assert found.to_html().html == page


def test_the_released_constructor_gives_a_working_audit():
    found = dirty_audit()
    released = [getattr(found, field.name) for field in dataclasses.fields(found)[:9]]
    rebuilt = ts.Audit(*released)
    assert rebuilt.keep.equal(~found.flags)
    assert rebuilt.to_frame()["score"].equals(found.to_frame()["score"])
    assert "row img5.jpg" in rebuilt.to_html().html
    assert pickle.loads(pickle.dumps(found)).to_frame().equals(found.to_frame())


def test_a_saved_audit_with_its_review_comes_back_whole(tmp_path):
    (tmp_path / "review.csv").write_text("row,decision,new_label\nimg30.jpg,relabel,cat\n")
    found = dirty_audit().apply_review(tmp_path / "review.csv")
    found.save(tmp_path / "new" / "audit")
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["audit"]
    loaded = ts.Audit.load(str(tmp_path / "new" / "audit"))
    pd.testing.assert_frame_equal(loaded.to_frame(), found.to_frame())
    assert loaded.to_html().html == found.to_html().html
    with np.load(tmp_path / "new" / "audit", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)


def test_format_1_gives_the_results_that_it_gave():
    """The file holds the audit of ``dirty_table``, with one row relabelled and one dropped."""
    found = ts.Audit.load(FIXTURES / "audit-v1.npz")
    frame = found.to_frame()
    assert frame.loc["img30.jpg", ["label", "keep"]].tolist() == ["cat", True]
    reasons = frame["reason"][["img0.jpg", "img5.jpg", "img100.jpg", "img281.jpg"]]
    assert reasons.tolist() == ["review", "outlier", "duplicate", "leak"]
    assert set(found.crowds[0].indices.tolist()) == set(dirty.CROWD)
    assert "Repeats row img20.jpg" in found.to_html().html


INDEXES = {
    "numbers": pd.Index(np.arange(40) * 2**55, name="id"),
    "repeats and gaps": pd.Index(["a", None, "007", "a"] * 10),
    "times": pd.date_range("2024-03-30", periods=40, freq="h", tz="Europe/Paris"),
    "months": pd.period_range("2024-01", periods=40, freq="M"),
    "durations": pd.to_timedelta(np.arange(40), "s"),
    "categories": pd.CategoricalIndex(["b", "a"] * 20, ["b", "a", "c"], ordered=True),
    "levels": pd.MultiIndex.from_product([["x", "y"], np.arange(20) / 4], names=["k", None]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_the_names_of_rows_are_saved(kind, tmp_path):
    found = ts.audit(pd.DataFrame(torch.randn(40, 3).numpy(), INDEXES[kind]))
    found.save(tmp_path / "audit.npz")
    loaded = ts.Audit.load(tmp_path / "audit.npz")
    index = loaded.to_frame().index
    assert index.equals(INDEXES[kind])
    assert (index.dtype, index.names) == (INDEXES[kind].dtype, INDEXES[kind].names)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_the_library_of_the_frame_is_saved(make, tmp_path):
    x, labels, split = dirty_table()
    table = make({f"c{k}": column.numpy() for k, column in enumerate(x.T.contiguous())})
    ts.audit(table, classes=labels, split=split).save(tmp_path / "audit.npz")
    loaded = ts.Audit.load(tmp_path / "audit.npz")
    assert loaded.labels.equal(labels)
    assert type(loaded.to_frame()) is type(table)
    assert np.asarray(loaded.to_frame()["reason"])[dirty.LEAK] == "leak"


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "audit.npz"
    dirty_audit().save(path)
    whole = path.read_bytes()
    with np.load(path) as archive:
        arrays = dict(archive)
    for content in (b"", b"row,decision", whole[: len(whole) // 2], pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"not written by Audit\.save"):
            ts.Audit.load(path)
    header = json.loads(arrays["header"].tobytes()) | {"format": 2}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        ts.Audit.load(path)


def test_a_failed_save_leaves_the_older_file(tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    dirty_audit().save(tmp_path / "audit.npz")
    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(OSError, match="No space"):
        dirty_audit().save(tmp_path / "audit.npz")
    assert len(list(tmp_path.iterdir())) == 1
    assert ts.Audit.load(tmp_path / "audit.npz").keep.equal(dirty_audit().keep)
