"""Refuse cells that are not finite, with a remedy that suits the kind of data."""

from typing import Any

from torch import Tensor

from .frames import Columns, is_frame

OR_IGNORE = ", or build the detector with missing='ignore'"
_DROP = {"pandas": "x.dropna()", "polars": "x.fill_nan(None).drop_nulls()"}


def refuse_cells(
    x: Tensor, bad: Tensor, data: Any, columns: Columns, otherwise: str = "", first_row: int = 0
) -> None:
    """Raise if any cell is marked ``bad``.

    Args:
        x: ``(..., p)``: the numbers.
        bad: Of the same shape.
        data: What the user passed.
        columns: The names of the features.
        otherwise: A second remedy for missing cells.
        first_row: Where ``x`` starts, if it is a part of ``data``.
    """
    if not bad.any():
        return
    *fits, row, column = [0] * (x.ndim == 1) + bad.nonzero()[0].tolist()
    where = f"Row {first_row + row}" + (f" of fit {', '.join(map(str, fits))}" if fits else "")
    name = repr(columns[column])[:60] if columns else column
    missing, library = bool(x[bad].isnan().all()), type(data).__module__.partition(".")[0]
    how = ""
    if isinstance(data, Tensor) and x.ndim == 2:
        how = "x[x.isfinite().all(-1)]"
    elif library == "numpy" and x.ndim == 2 and data.dtype.kind == "f":
        how = "x[np.isfinite(x).all(-1)]"
    elif missing and is_frame(data):
        how = _DROP.get(library, "")
    raise ValueError(
        f"{where} holds NaN or infinity, in column {name}. Remove such rows"
        f"{how and f', as {how} does'}{otherwise if missing else ''}."
    )
