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


VECTORS = {
    "pandas": pd.Series(list(VALUES), index=FRAME.index),
    "pandas lists": pd.Series(VALUES.tolist()),
    "pandas tensors": pd.Series(list(torch.tensor(VALUES))),
    "pandas over Arrow": pd.Series(VALUES.tolist(), dtype=pd.ArrowDtype(pa.list_(pa.float64()))),
    "objects": pd.Series(list(VALUES)).to_numpy(),
    "polars lists": pl.Series(VALUES.tolist()),
    "polars arrays": pl.Series(VALUES),
    "Arrow lists": pa.chunked_array([VALUES[:9].tolist(), VALUES[9:].tolist()]),
    "Arrow arrays": pa.array(VALUES.tolist(), pa.list_(pa.float64(), 4)),
}


@pytest.mark.parametrize("kind", VECTORS)
def test_a_column_of_vectors_is_one_row_a_cell(kind):
    column, expected = VECTORS[kind], ts.OutlierDetector().fit(VALUES)(VALUES)
    make = {"polars": pl.DataFrame, "Arrow": pa.table}.get(kind.split()[0], pd.DataFrame)
    for x in (column, make({"embedding": column})):
        close(ts.OutlierDetector().fit(x)(x), expected, 1e-12)
        close(ts.OutlierDetector().fit(FRAME)(column), expected, 1e-12)
        close(ts.robust_scatter(x).scatter, ts.robust_scatter(VALUES).scatter, 1e-12)


@pytest.mark.parametrize("make", [*LIBRARIES, lambda cells: pd.DataFrame(cells).to_dict("records")])
def test_vectors_beside_other_columns(make):
    cells = {"v": VALUES[:, :3].tolist(), "rank": VALUES[:, 3].tolist()}
    detector = ts.OutlierDetector(missing="ignore").fit(make(cells))
    plain, holed = ts.OutlierDetector(missing="ignore").fit(VALUES), VALUES.copy()
    cells["v"][0], holed[0, :3] = None, np.nan
    new = make(
        {"words": [["a"] * (k % 3) for k in range(80)], "rank": cells["rank"], "v": cells["v"]}
    )
    close(detector(new), plain(holed), 1e-9)
    close(detector({"rank": VALUES[1, 3], "v": VALUES[1, :3]}), plain(VALUES[1]), 1e-9)
    cells["v"][0] = [1.0]
    with pytest.raises(TypeError, match=r"Column 'v'.*one length"):
        detector.fit(make(cells))


TURNED = FRAME.iloc[:, ::-1]


@pytest.mark.parametrize(
    "labelled",
    [
        list(TURNED.itertuples()),
        list(TURNED.itertuples(index=False)),
        [row.sample(frac=1, random_state=k) for k, (_, row) in enumerate(FRAME.iterrows())],
        list(TURNED.to_records(index=False)),
        pd.Series(TURNED.to_dict("records")),
        {name: FRAME[name][:: 1 if name == "rank" else -1] for name in NAMES[::-1]},
    ],
)
def test_many_labelled_rows_are_read_by_label(labelled):
    expected = ts.OutlierDetector().fit(VALUES)(VALUES)
    close(ts.OutlierDetector().fit(FRAME)(labelled), expected, 1e-12)
    close(ts.OutlierDetector().fit(labelled)(FRAME), expected, 1e-7)


def test_a_named_tuple_that_could_not_hold_a_name_is_read_in_the_fitted_order():
    frame = FRAME.rename(columns={"pay": "pay a year"})
    detector = ts.OutlierDetector().fit(frame)
    close(detector(next(frame.itertuples())), detector(frame)[0], 1e-12)
    close(ts.OutlierDetector().fit(list(frame.itertuples()))(frame), detector(frame), 1e-12)
    with pytest.raises(ValueError, match="'pay a year'"):
        detector(next(frame.iloc[:, ::-1].itertuples()))


def test_an_index_matches_or_is_refused():
    kinds, series = (FRAME[["age"]] > 40)[::-1], VECTORS["pandas"]
    expected = ts.OutlierDetector().fit(VALUES, classes=VALUES[:, 0] > 40)(VALUES)
    for x in (FRAME, series, dict(FRAME)):
        assert ts.OutlierDetector().fit(x, classes=kinds)(VALUES).equal(expected)
        close(
            ts.robust_scatter(x, mask=kinds).scatter,
            ts.robust_scatter(VALUES[VALUES[:, 0] > 40]).scatter,
            1e-9,
        )
    with pytest.raises(ValueError, match="index of column 'z'"):
        ts.robust_scatter({"age": FRAME["age"], "z": FRAME["z"].reset_index(drop=True)})
    with pytest.raises(ValueError, match="index of classes"):
        ts.OutlierDetector().fit(pd.concat([FRAME] * 2), classes=pd.concat([kinds] * 2))
    assert ts.theory.log_discrepancy(FRAME.cov(), FRAME.cov()[::-1]) < 1e-9


@pytest.mark.parametrize(
    "labels", [[10, 20, 30, 40], pd.MultiIndex.from_product([["a", "b"], [1, 2]])]
)
def test_a_report_blames_a_column_by_its_own_label(labels):
    frame = FRAME.set_axis(labels, axis=1)
    detector = ts.OutlierDetector(missing="ignore").fit(frame)
    frame.iloc[0, 1], frame.iloc[1] = 50, np.nan
    blamed = detector.report(frame)["blame_1"].iloc[0]
    assert (blamed, isinstance(blamed, float)) == (labels[1], False)


def test_the_error_names_every_text_column():
    with pytest.raises(TypeError, match="Columns 'city', 'job', 'day'"):
        ts.OutlierDetector().fit(FRAME.assign(city="a", job="b", day=pd.Timestamp(0)))
