"""Data with labels: frames of any library that narwhals reads, and labelled rows."""

import re
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals import dependencies
from torch import Tensor

from .cells import as_numbers, first_value, is_vector
from .index import by_row, index_of

Columns = tuple[Hashable, ...] | None
_SHOWN = 5  # names in a message


class _Table(NamedTuple):
    """Labelled features. A label is ``None`` if a named tuple could not hold it."""

    labels: tuple[Any, ...]
    cells: Any  # a narwhals frame, or a sequence of columns or of one row's values
    counting: bool = False  # the labels are those that a Series has by default


def _open(data: Any) -> _Table | None:
    if isinstance(data, Tensor):
        return None
    if isinstance(data, np.ndarray):
        if (names := data.dtype.names) is None:
            return None
        return _with_components(names, [data[name] for name in names], data.ndim)
    if dependencies.is_pandas_like_series(data) and _holds_rows(data):
        data = list(data)
    if (row := _open_row(data)) is not None:
        cells = zip(row.labels, row.cells, strict=True)
        columns = [by_row(cell, data, f"column {k!r}", strict=True) for k, cell in cells]
        flat = index_of(data) is not None and isinstance(data, Mapping)
        depth = 1 if flat else min(map(_depth, columns), default=0)
        return _with_components(row.labels, columns, depth)._replace(counting=row.counting)
    if isinstance(data, (list, tuple)):
        return _open_rows(data)
    if dependencies.is_pandas_like_dataframe(data):  # its labels may repeat, or be of any type
        labels = tuple(data.columns)
        frame = nw.from_native(data.set_axis(list(map(str, range(len(labels)))), axis=1))
    elif (frame := as_frame(data)) is not None:
        labels = tuple(frame.columns)
    else:
        return None
    if all(dtype.is_numeric() for dtype in frame.schema.values()):
        return _Table(labels, frame)
    return _with_components(labels, [_series_values(s) for s in frame.iter_columns()], 1)


def _depth(value: Any) -> int:
    """How many axes it has, without converting it."""
    if isinstance(value, (list, tuple)):
        return 1 + _depth(first_value(value))
    return getattr(value, "ndim", hasattr(value, "__array__"))


def _holds_rows(series: Any) -> bool:
    """Whether each cell of a pandas Series is a row, and not the Series itself."""
    if series.dtype.kind in "biuf" or (first := first_value(series)) is None:
        return False
    whole = is_vector(first) or _open_row(first) is not None
    return whole and all(
        isinstance(cell, type(first)) or is_vector(cell) for cell in series.dropna()
    )


def _open_row(row: Any) -> _Table | None:
    """A dict, a Series, a named tuple, or a row of a database or a structured array."""
    if isinstance(row, tuple) and (fields := getattr(row, "_fields", None)):
        first = int(type(row).__name__ == "Pandas" and fields[0] == "Index")  # from itertuples
        labels = tuple(None if re.fullmatch(r"_\d+", field) else field for field in fields)
        return _Table(labels[first:], row[first:])
    if dependencies.is_pandas_like_series(row):
        labels = tuple(row.index)
        return _Table(labels, list(row), counting=labels == tuple(range(len(labels))))
    if isinstance(row, np.void) and row.dtype.names:
        return _Table(row.dtype.names, [row[name] for name in row.dtype.names])
    if hasattr(row, "keys") and not dependencies.is_pandas_like_dataframe(row):
        return _Table(labels := tuple(row.keys()), [row[key] for key in labels])
    return None


def _open_rows(data: Sequence[Any]) -> _Table | None:
    one_of_each_type = {type(row): row for row in data}.values()
    if not any(map(_open_row, one_of_each_type)):
        return None
    rows = [_open_row(row) or _Table(tuple(range(len(row))), row, counting=True) for row in data]
    if all(row.counting for row in rows):
        return None
    labels = rows[0].labels
    if all(row.labels == labels for row in rows):
        return _with_components(
            labels, list(map(list, zip(*(r.cells for r in rows), strict=True))), 1
        )
    if any(row.counting or len(set(row.labels)) < len(row.labels) for row in rows):
        raise ValueError("Some rows of x lack labels or repeat one. Give all the same labels.")
    records = [dict(zip(row.labels, row.cells, strict=True)) for row in rows]
    labels = tuple(dict.fromkeys(key for record in records for key in record))
    return _with_components(labels, [[record.get(key) for record in records] for key in labels], 1)


def _with_components(labels: Sequence[Any], columns: Sequence[Any], depth: int) -> _Table:
    """The table, in which a column ``v`` of vectors becomes ``v[0]``, ``v[1]`` and so on."""
    pairs: list[tuple[Any, Any]] = []
    for label, column in zip(labels, columns, strict=True):
        nested = _depth(column) > depth or (
            depth == 1 and _depth(column) and is_vector(first_value(column))
        )
        try:
            vectors = as_numbers(_as_cells(column, depth), "") if nested else None
        except TypeError:  # it is refused later, if it is needed
            vectors = None
        if vectors is None or vectors.ndim != depth + 1:
            pairs.append((label, column))
        else:
            pairs += [(f"{label}[{k}]", vectors[..., k]) for k in range(vectors.shape[-1])]
    return _Table(tuple(label for label, _ in pairs), [column for _, column in pairs])


def _as_cells(column: Any, depth: int) -> Any:
    """A list as an array of objects, since a missing vector has no length."""
    return np.fromiter(column, object) if depth == 1 and isinstance(column, list) else column


def as_frame(data: Any) -> Any:
    """The narwhals frame for ``data``, or ``None`` if it is no frame."""
    if isinstance(data, getattr(sys.modules.get("pyarrow"), "RecordBatch", ())):
        return nw.from_arrow(data, backend="pyarrow")
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("A lazy frame has no values yet. Collect it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def labels_of(data: Any) -> Columns:
    """The labels of the features as they were given, if ``data`` has them all."""
    table = _open(data)
    return None if table is None or table.counting or None in table.labels else table.labels


def columns_of(data: Any) -> Columns:
    """``labels_of``, as strings."""
    return None if (labels := labels_of(data)) is None else tuple(map(str, labels))


def values_of(data: Any, name: str, wanted: Columns = None) -> np.ndarray:
    """The numbers, in the order ``wanted`` if they have labels; NaN for a missing one."""
    if (table := _open(data)) is None:
        return as_numbers(data, name)
    # A field that has lost its name is the one that was fitted in its place.
    usual = wanted if wanted and len(wanted) == len(table.labels) else range(len(table.labels))
    labels = tuple(
        str(k if own is None else own) for own, k in zip(table.labels, usual, strict=True)
    )
    places: Sequence[int] = range(len(labels))
    if wanted is not None and wanted != labels and (not table.counting or "0" in wanted):
        places = _places(labels, wanted, name)
    if isinstance(table.cells, nw.DataFrame):
        frame = table.cells if isinstance(places, range) else table.cells[:, list(places)]
        return as_numbers(frame.to_numpy(), name)
    arrays, refused = [], []
    for k in places:
        try:
            arrays.append(as_numbers(table.cells[k], name))
        except TypeError:
            refused.append(labels[k])
    if refused:
        raise TypeError(
            f"Column{'s' * (len(refused) > 1)} {', '.join(repr(k)[:60] for k in refused)} of "
            f"{name} must hold numbers, or vectors of one length. Drop or encode text and dates."
        )
    if len({array.shape for array in arrays}) != 1:
        raise ValueError(f"{name} must have at least one column, and all of the same length.")
    return np.stack(arrays, -1)


def _series_values(series: Any) -> Any:
    if series.dtype.is_temporal() and series.null_count() < len(series):
        return np.empty(0, "datetime64[s]")
    as_array = series.dtype.is_numeric() or isinstance(series.dtype, (nw.List, nw.Array))
    return series.to_numpy() if as_array else series.to_list()


def _places(labels: Sequence[str], wanted: Sequence[Hashable], name: str) -> list[int]:
    places = {label: k for k, label in enumerate(labels)}
    if absent := [column for column in wanted if str(column) not in places]:
        raise ValueError(
            f"The columns of {name} do not match those fitted: {some_of(absent)} missing, "
            f"{some_of([k for k in labels if k not in wanted])} unexpected. Add or rename them."
        )
    if len(places) < len(labels) and (repeated := [c for c in wanted if labels.count(c) > 1]):
        raise ValueError(f"{name} has several columns named {some_of(repeated)}. Rename them.")
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"Fitted columns shared a name, so {name} must have just those, in order.")
    return [places[str(column)] for column in wanted]


def some_of(names: Sequence[Any]) -> str:
    """The first few, for a message."""
    shown = ", ".join(repr(name)[:60] for name in names[:_SHOWN])
    return f"[{shown}]" + (f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else "")


def like(data: Any, columns: dict[str, Any]) -> Any:
    """A frame of these columns, in the library of ``data`` and with its index."""
    if not dependencies.is_pandas_like_dataframe(data):
        return nw.from_dict(columns, backend=nw.get_native_namespace(as_frame(data))).to_native()
    pandas = nw.get_native_namespace(nw.from_native(data.iloc[:0, :0]))
    for key, values in columns.items():  # or whole numbers beside a None would turn into floats
        if isinstance(values, list) and None in values:
            columns = columns | {key: pandas.Series(values, dtype=object)}
    return pandas.DataFrame(columns).set_axis(data.index)


def is_frame(data: Any) -> bool:
    """Whether ``like`` can imitate it."""
    return dependencies.is_pandas_like_dataframe(data) or (
        not dependencies.is_pandas_like_series(data) and as_frame(data) is not None
    )


def is_keyed(data: Any) -> bool:
    """Whether only labels order the features. Tuples and rows in a list have an order as well."""
    ordered = isinstance(data, (list, tuple)) and not (data and isinstance(data[0], Mapping))
    return not ordered and _open(data) is not None
