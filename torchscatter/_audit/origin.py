"""What an audit remembers of its input, so that it can outlive it."""

import hashlib
import importlib
import json
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from torch import Tensor

from .._tables import frames
from .._tables.index import index_of

PANDAS_LIKE = ("pandas", "modin.pandas", "cudf")
FRAME_LIBRARIES = (*PANDAS_LIKE, "polars", "pyarrow")


class OddCells(NamedTuple):
    """The most unusual cells of some rows of a table, which stand for those rows on the page."""

    rows: Tensor  # (m,), sorted
    columns: Tensor  # (m, cells): indices into ``names``, the most unusual first, or -1
    values: Tensor  # (m, cells)
    names: list[str]


class Origin(NamedTuple):
    """What was audited, and how."""

    false_alarm_rate: float
    fitted_model: str
    library: str  # of the frames that ``to_frame`` makes
    index: Any  # a copy of the input's pandas index, or None
    fingerprint: str  # tells the review of these rows from that of others
    near_duplicates: bool  # whether they were looked for, or only equal rows
    natural_repeats: int  # equal rows that are not counted as duplicates
    training_split: int | str | None
    wrong_label_chances: Tensor | None  # (n,)
    cells: OddCells | None

    def name(self, row: int) -> str:
        """What the summary, the page and the review call the row at this position."""
        if self.index is None:
            return str(row)
        label = self.index[row]
        name = "/".join(map(str, label)) if isinstance(label, tuple) else str(label)
        return name if self.index.is_unique else f"{name} (position {row})"

    def frame(self, columns: dict[str, np.ndarray]) -> Any:
        """A frame in the input's library, with the input's index."""
        try:
            library = importlib.import_module(self.library)
        except ModuleNotFoundError:
            raise ModuleNotFoundError(
                f"to_frame needs {self.library}. Run 'pip install {self.library}'."
            ) from None
        if self.library in PANDAS_LIKE:
            return library.DataFrame(columns, index=copy_of(self.index))
        return nw.from_dict(columns, backend=library).to_native()


def library_of(data: Any) -> str:
    """The name of the library of a frame; ``"pandas"`` for anything else."""
    if not frames.is_frame(data):
        return "pandas"
    if index_of(data) is not None:
        data = data.iloc[:0, :0]  # narwhals refuses columns that share a name.
    return nw.get_native_namespace(frames.as_frame(data)).__name__


def copy_of(index: Any) -> Any:
    """A pandas index that no change to this one can reach. ``None`` stays ``None``."""
    return None if index is None else index.copy(deep=True)


def fingerprint(count: int, index: Any, labels: Tensor | np.ndarray | None) -> str:
    """A short digest of the rows' names and labels.

    The features are left out, so that a review still applies after they are computed anew. The
    digest starts with a word, so that no spreadsheet takes it for a number.
    """
    names = None if index is None else [str(name) for name in index]
    given = None if labels is None else labels.tolist()
    digest = hashlib.sha256(json.dumps([count, names, given]).encode())
    return f"id{digest.hexdigest()[:10]}"
