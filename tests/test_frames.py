"""Whatever has labels is matched by label, in any library."""

import decimal

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchscatter as ts

from .reference import close

NAMES = ["age", "z", "pay", "rank"]
VALUES = np.random.default_rng(0).normal(size=(80, 4)) * [10, 1, 1000, 3] + [40, 0, 5e4, 0]
LIBRARIES = [pd.DataFrame, pl.DataFrame, pa.table]
FRAME = pd.DataFrame(VALUES, columns=NAMES, index=[f"row {k}" for k in range(80)])


def columns(order=NAMES, holes=()):
    return {
        name: [None if (i, name) in holes else v for i, v in enumerate(FRAME[name])]
        for name in order
    }


@settings(max_examples=25)
@given(
    st.tuples(*[st.sampled_from(LIBRARIES)] * 2),
    st.tuples(*[st.permutations(NAMES)] * 2),
    st.sets(st.tuples(st.integers(0, 79), st.sampled_from(NAMES)), max_size=12),
)
def test_library_and_order_do_not_matter(libraries, orders, holes):
    first, second = (make(columns(o, holes)) for make, o in zip(libraries, orders, strict=True))
    plain = pd.DataFrame(columns(holes=holes)).to_numpy()
    found, expected = (ts.OutlierDetector(missing="ignore").fit(x) for x in (first, plain))
    torch.testing.assert_close(found(second), expected(plain), equal_nan=True)
    torch.testing.assert_close(found.p_value(second), expected.p_value(plain), equal_nan=True)


@pytest.mark.parametrize(
    "labelled",
    [
        FRAME.assign(note="x").iloc[0, ::-1],
        FRAME.iloc[0, ::-1].to_dict(),
        FRAME.iloc[:1, ::-1].to_dict("records"),
        FRAME.iloc[:1, ::-1].to_records(),
        pa.RecordBatch.from_pandas(FRAME.iloc[:1, ::-1]),
        pl.from_pandas(FRAME.iloc[:1, ::-1].assign(when=pd.Timestamp(0))),
        pd.Series(VALUES[0]),
    ],
    ids=lambda data: type(data).__name__,
)
def test_a_labelled_row_is_read_by_label(labelled):
    detector, est = ts.OutlierDetector().fit(FRAME), ts.robust_scatter(FRAME)
    close(detector(labelled).flatten(), detector(VALUES[:1]), 1e-12)
    close(ts.mahalanobis(labelled, est).flatten(), ts.mahalanobis(VALUES[:1], est), 1e-12)


def test_centres_masks_labels_and_matrices_are_matched_too():
    mask, kinds = FRAME["z"] > -1, (FRAME["age"] > 40).map({True: "old", False: "young"})
    est = ts.robust_scatter(FRAME, center=FRAME.median()[::-1], mask=mask[::-1])
    close(est.scatter, ts.robust_scatter(VALUES[mask], center=np.median(VALUES, 0)).scatter, 1e-9)
    detector = ts.OutlierDetector().fit(FRAME, classes=kinds[::-1])
    assert detector(FRAME).equal(ts.OutlierDetector().fit(VALUES, classes=list(kinds))(VALUES))
    assert ts.theory.log_discrepancy(FRAME.cov(), FRAME[NAMES[::-1]].cov()) < 1e-9


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([None, 1, 0], dtype=object),
        pd.Series([pd.NA, 1.0, 0], dtype=object),
        pd.Series([None, 1, 0], dtype="Int64"),
        pd.Series([None, True, False], dtype="boolean"),
        pd.Series([None, 1, 0], dtype="double[pyarrow]"),
        pl.Series([None, True, False]),
        pl.Series([float("nan"), 1, 0]),
        pa.array([None, decimal.Decimal(1), decimal.Decimal(0)]),
    ],
    ids=lambda column: f"{type(column).__module__} {getattr(column, 'dtype', 'decimal')}",
)
def test_every_kind_of_missing_value(column):
    detector = ts.OutlierDetector(missing="ignore").fit(FRAME[["age", "z"]])
    make = {"pandas": pd.DataFrame, "polars": pl.DataFrame}.get(
        type(column).__module__[:6], pa.table
    )
    frame = make({"z": column, "age": [30, 40, 50]})
    close(detector(frame), detector([[30, None], [40, 1], [50, 0]]), 1e-12)


@pytest.mark.parametrize("make", LIBRARIES)
def test_messages_name_the_column_and_show_no_data(make):
    detector = ts.OutlierDetector().fit(make(columns()))
    with pytest.raises(ValueError, match=r"\['age'\] missing"):
        detector(make(columns(NAMES[1:])))
    with pytest.raises(TypeError, match="Column 'z'") as caught:
        detector(make({**columns(), "z": ["secret"] * 80}))
    assert "secret" not in str(caught.value)
    with pytest.raises(ValueError, match=r"Row 3 .* column 'pay'.*missing='ignore'"):
        detector.predict(make(columns(holes={(3, "pay")})))
    with pytest.raises(ValueError, match=r"\['z'\] of x have no value"):
        ts.OutlierDetector(missing="ignore").fit(make({**columns(), "z": [None] * 80}))


@pytest.mark.parametrize("convert", [torch.tensor, np.array, pd.DataFrame, pl.DataFrame])
def test_the_remedy_in_a_message_works(convert):
    x = convert(np.where(VALUES[5, 1] == VALUES, np.nan, VALUES))
    detector = ts.OutlierDetector().fit(VALUES)
    with pytest.raises(ValueError, match="Row 5") as caught:
        detector.predict(x)
    remedy = str(caught.value).partition(", as ")[2].partition(" does")[0]
    assert len(detector.predict(eval(remedy, {"x": x, "np": np}))) == 79


@pytest.mark.parametrize("make", LIBRARIES)
def test_report(make):
    detector, cells = ts.OutlierDetector(missing="ignore").fit(FRAME), columns(NAMES[::-1])
    cells["pay"][0] = 9e4
    for name in NAMES:
        cells[name][1] = None
    frame = make(cells)
    report = detector.report(frame)
    assert type(report) is type(frame)
    rows = nw.from_native(report).rows(named=True)
    assert (rows[0]["flag"], rows[0]["blame_1"], rows[1]["flag"]) == (True, "pay", False)
    assert pd.isna(rows[1]["blame_1"])
    close(np.array([row["p_value"] for row in rows[2:]]), detector.p_value(frame)[2:], 1e-12)
    close(np.array([row["score"] for row in rows[2:]]), detector(frame)[2:], 1e-12)


def test_a_report_keeps_the_index():
    detector = ts.OutlierDetector().fit(FRAME)
    for frame in (FRAME[::-3], FRAME[:0], FRAME.set_index(["z", "age"], drop=False)):
        assert detector.report(frame).index.equals(frame.index)
    with pytest.raises(TypeError, match="frame"):
        detector.report(VALUES)
