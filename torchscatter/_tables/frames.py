"""Data with labels: frames of any library that narwhals reads, and labelled rows."""

import numbers
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals import dependencies
from torch import Tensor

Columns = tuple[Hashable, ...] | None
_SHOWN = 5  # names in a message


class _Table(NamedTuple):
    labels: tuple[str, ...]
    cells: Any  # a narwhals frame, or a sequence of columns or of one row's values


def _open(data: Any) -> _Table | None:
    if isinstance(data, Tensor):
        return None
    if isinstance(data, np.ndarray):
        names = data.dtype.names
        return None if names is None else _Table(names, [data[name] for name in names])
    if isinstance(data, (list, tuple)):
        if not data or not isinstance(data[0], Mapping):
            return None
        keys = dict.fromkeys(key for row in data for key in row)
        data = {key: [row.get(key) for row in data] for key in keys}
    if isinstance(data, Mapping) or dependencies.is_pandas_like_series(data):
        pairs = list(data.items())
        return _Table(tuple(str(key) for key, _ in pairs), [value for _, value in pairs])
    if dependencies.is_pandas_like_dataframe(data):  # its labels may repeat, or be of any type
        plain = data.set_axis(list(map(str, range(data.shape[1]))), axis=1)
        return _Table(tuple(map(str, data.columns)), nw.from_native(plain))
    frame = as_frame(data)
    return None if frame is None else _Table(tuple(frame.columns), frame)


def as_frame(data: Any) -> Any:
    """The narwhals frame for ``data``, or ``None`` if it is no frame."""
    if isinstance(data, getattr(sys.modules.get("pyarrow"), "RecordBatch", ())):
        return nw.from_arrow(data, backend="pyarrow")
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("A lazy frame has no values yet. Collect it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def columns_of(data: Any) -> Columns:
    """The labels of the features, as strings, if ``data`` has any."""
    table = _open(data)
    return None if table is None else table.labels


def values_of(data: Any, name: str, wanted: Columns = None) -> np.ndarray | None:
    """The numbers of labelled data, in the order ``wanted``; NaN for a missing one."""
    if (table := _open(data)) is None:
        return None
    places: Sequence[int] = range(len(table.labels))
    if wanted is not None and wanted != table.labels and not _is_unlabelled_row(data, wanted):
        places = _places(table.labels, wanted, name)
    labels = [table.labels[k] for k in places]
    if isinstance(table.cells, nw.DataFrame):
        frame = table.cells if isinstance(places, range) else table.cells[:, list(places)]
        if all(dtype.is_numeric() for dtype in frame.schema.values()):
            return as_numbers(frame.to_numpy(), name)
        columns = [_series_values(series) for series in frame.iter_columns()]
    else:
        columns = [table.cells[k] for k in places]
    arrays = [
        as_numbers(c, f"Column {k!r} of {name}") for k, c in zip(labels, columns, strict=True)
    ]
    if len({array.shape for array in arrays}) != 1:
        raise ValueError(f"{name} must have at least one column, and all of the same length.")
    return np.stack(arrays, -1)


def _series_values(series: Any) -> Any:
    if series.dtype.is_temporal() and series.null_count() < len(series):
        return np.empty(0, "datetime64[s]")
    return series.to_numpy() if series.dtype.is_numeric() else series.to_list()


def _is_unlabelled_row(data: Any, wanted: Sequence[Hashable]) -> bool:
    """Whether ``data`` is a Series that merely counts its values."""
    if not dependencies.is_pandas_like_series(data) or "0" in wanted:
        return False
    return list(data.index) == list(range(len(data)))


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


def is_missing(value: Any) -> bool:
    """Whether this is ``None``, NaN or pandas' ``NA``."""
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return True
    return isinstance(value, numbers.Number) and value != value


def as_numbers(data: Any, name: str) -> np.ndarray:
    """A real or complex array, with NaN for each missing value."""
    if isinstance(data, np.ma.MaskedArray):
        data = (data * 1.0).filled(np.nan)
    try:
        array = np.asarray(data)
        if array.dtype == object and not any(isinstance(v, (str, bytes)) for v in array.flat):
            cells = [np.nan if is_missing(value) else value for value in array.flat]
            array = np.array(cells, np.float64).reshape(array.shape)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a rectangular array of numbers. Check the lengths of its rows, and "
            "drop or encode what is not a number."
        ) from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers, but has dtype {array.dtype}. Drop it or encode it."
        )
    return array


def by_row(values: Any, data: Any) -> Any:
    """``values`` in the order of the rows of ``data``, if both have a pandas index."""
    if not (
        dependencies.is_pandas_like_series(values) and dependencies.is_pandas_like_dataframe(data)
    ):
        return values
    covered = values.index.is_unique and data.index.isin(values.index).all()
    return values.reindex(data.index) if covered and not values.index.equals(data.index) else values


def like(data: Any, columns: dict[str, Any]) -> Any:
    """A frame of these columns, in the library of ``data`` and with its index."""
    pandas = dependencies.is_pandas_like_dataframe(data)
    backend = nw.get_native_namespace(
        nw.from_native(data.iloc[:0, :0]) if pandas else as_frame(data)
    )
    frame = nw.from_dict(columns, backend=backend).to_native()
    return frame.set_axis(data.index) if pandas else frame


def is_frame(data: Any) -> bool:
    """Whether ``like`` can imitate it."""
    return dependencies.is_pandas_like_dataframe(data) or (
        not dependencies.is_pandas_like_series(data) and as_frame(data) is not None
    )
