"""Rows that carry labels: whatever has a pandas index is matched by it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_like_dataframe, is_pandas_like_series


def index_of(data: Any) -> Any:
    """The pandas index of a frame, a Series or a dict of Series; otherwise ``None``."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    indexed = (p for p in parts if is_pandas_like_dataframe(p) or is_pandas_like_series(p))
    return next((part.index for part in indexed), None)


def by_row(values: Any, data: Any, name: str, strict: bool = False) -> Any:
    """``values`` in the order of the rows of ``data``, if both have an index.

    An index that lacks some of those rows is another table's, or merely counts. Then the order
    stays, unless the match is to be ``strict``.
    """
    if is_pandas_like_dataframe(values) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    index = index_of(data)
    if not is_pandas_like_series(values) or index is None:
        return values
    if values.index.equals(index):
        return values
    covered = index.isin(values.index).all()
    if not (covered or strict):
        return values
    if covered and values.index.is_unique and not (strict and len(values) > len(index)):
        return values.reindex(index)
    raise ValueError(
        f"The index of {name} has repeated or different labels, so it cannot be matched to the "
        "rows. Give both the same index, or pass its to_numpy() to match by position."
    )


def by_label(values: Any, data: Any, name: str) -> Any:
    """``by_row``, but a Series is matched by position only if its index is 0, 1, 2 and so on."""
    values = by_row(values, data, name)
    if not is_pandas_like_series(values) or index_of(data) is None:
        return values
    if np.array_equal(values.index, np.arange(len(values))):
        return values
    return by_row(values, data, name, strict=True)
