"""Rows that come as an iterable of batches, which may be readable only once.

A fit reads its rows several times and in random order. So the batches are written to a temporary
file, which stays in memory only while it is small.
"""

import tempfile
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import frames, inputs
from .labels import Label, as_labels
from .source import Source, refuse_complex

_IN_MEMORY = 2**25  # The rows move to disk at 32 MB.
_GAP = 2**13  # Reading through so many unwanted bytes is faster than another seek.
_ROWS_AT_ONCE = 1024  # These bound what is read in one piece.

# A batch's labels: its key, its position, or a function of it.
LabelSource = int | str | Callable[[Any], Any]


def is_stream(data: Any) -> bool:
    """Whether this is an iterable of batches, as opposed to one table."""
    if isinstance(data, (list, tuple)):
        return len(data) > 0 and _is_batch(data[0])
    if isinstance(data, (Tensor, str, bytes, Mapping, range)) or frames.is_frame(data):
        return False
    is_array = any(hasattr(type(data), name) for name in ("__array__", "toarray", "keys"))
    return isinstance(data, Iterable) and not is_array


def _is_batch(item: Any) -> bool:
    """Whether the first item of a list is a batch, as opposed to a row."""
    return _is_matrix(features_of(item))


def features_of(batch: Any) -> Any:
    """The rows of a batch: the first item of a pair such as ``(x, y)``, or a dict's only matrix."""
    if isinstance(batch, (list, tuple)) and batch and _is_matrix(batch[0]):
        return batch[0]
    if isinstance(batch, Mapping):
        matrices = [value for value in batch.values() if _is_matrix(value)]
        if len(matrices) == 1:
            return matrices[0]
    return batch


def _is_matrix(value: Any) -> bool:
    """Whether it has several axes, as a tensor, an array or a frame of rows does."""
    return len(getattr(value, "shape", ())) > 1


def _split(batch: Any, classes: LabelSource | None) -> tuple[Any, list[Label]]:
    """The rows of a batch, and their labels if ``classes`` says where those are."""
    if classes is None:
        return features_of(batch), []
    if callable(classes):
        return features_of(batch), as_labels(classes(batch), None)
    frame = frames.as_frame(batch)
    if frame is not None and classes in frame.columns:
        return frame.drop([classes]).to_native(), as_labels(
            frame.get_column(classes).to_list(), None
        )
    if isinstance(batch, Mapping) and classes in batch:
        others = {key: value for key, value in batch.items() if key != classes}
        return features_of(others), as_labels(batch[classes], None)
    is_sequence = isinstance(batch, (list, tuple)) and features_of(batch) is not batch
    if is_sequence and isinstance(classes, int) and -len(batch) <= classes < len(batch):
        return batch[0], as_labels(batch[classes], None)
    raise ValueError(
        f"classes={classes!r} is not in the batch, a {type(batch).__name__}. Pass a key, a column "
        "or a position that is, a function of the batch, or the labels of all rows."
    )


def open_rows(data: Any, classes: Any) -> tuple[Source, Any]:
    """The rows to fit, from one table or from batches, and their labels."""
    if not is_stream(data):
        return Source.of_table(data), classes
    in_batches = callable(classes) or (isinstance(classes, int | str) and classes is not True)
    spool = _Spool()
    labels: list[Label] = []
    names = None
    for number, batch in enumerate(data):
        features, own_labels = _split(batch, classes if in_batches else None)
        if number == 0:
            names = frames.labels_of(features)
        rows = _as_batch(features, number, names, spool.width)
        if in_batches and len(own_labels) != len(rows):
            raise ValueError(
                f"Batch {number} has {len(rows)} rows but {len(own_labels)} labels. Give one a row."
            )
        spool.append(rows)
        labels += own_labels
    if spool.width is None:
        raise ValueError("x gave no batches. An iterator can be read only once: pass a new one.")
    return SpooledSource(spool, names), labels if in_batches else classes


def _as_batch(features: Any, number: int, names: frames.Columns, width: int | None) -> Tensor:
    """``(rows, width)``, with labelled columns in the order of the first batch's."""
    columns = None if names is None else tuple(map(str, names))
    rows = inputs.as_tensor(features, f"batch {number}", columns)
    refuse_complex(rows)
    if rows.ndim != 2 or width not in (None, rows.shape[1]):
        raise ValueError(
            f"Each batch must have shape (rows, {width or 'features'}), but batch {number} has "
            f"shape {tuple(rows.shape)}. Put single rows into batches, as a DataLoader does, and "
            "turn images or text into rows with extract_features."
        )
    inputs.check_feature_count(rows.shape[1])
    return rows


class _Spool:
    """Rows in a temporary file, in float32 unless one batch needs float64."""

    def __init__(self) -> None:
        self.count = 0
        self.width: int | None = None
        self.device = torch.device("cpu")
        self._dtype: np.dtype[Any] = np.dtype(np.float32)
        self._open()

    def _open(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: Tensor) -> None:
        """Add a batch at the end."""
        if self.width is None:
            self.width = rows.shape[1]
            self.device = rows.device
        if rows.dtype == torch.float64 and self._dtype != np.float64:
            self._widen()
        rows = rows.detach().cpu().to(inputs.working_dtype(rows.dtype))
        self._write(rows.numpy())
        self.count += len(rows)

    def _write(self, rows: np.ndarray) -> None:
        try:
            self._file.write(rows.astype(self._dtype, copy=False).tobytes())
        except OSError as error:
            raise OSError(
                f"The batches could not be written to {tempfile.gettempdir()}: {error}. Set TMPDIR "
                "to a folder with room for all rows."
            ) from error

    def _widen(self) -> None:
        """Rewrite the rows so far in float64."""
        narrow = self._file
        narrow.seek(0)
        self._open()
        self._dtype = np.dtype(np.float64)
        with narrow:
            for block in iter(lambda: narrow.read(_IN_MEMORY // 8), b""):
                self._write(np.frombuffer(block, np.float32))

    def read(self, indices: np.ndarray) -> np.ndarray:
        """These rows. A memory map would be simpler, but its pages count as the process's."""
        rows = np.empty((len(indices), self.width or 0), self._dtype)
        order = indices.argsort(kind="stable")
        for start in range(0, len(order), _ROWS_AT_ONCE):
            positions = order[start : start + _ROWS_AT_ONCE]
            rows[positions] = self._read_sorted(indices[positions], rows[0].nbytes)
        return rows

    def _read_sorted(self, indices: np.ndarray, row_bytes: int) -> np.ndarray:
        """Read each run of rows that lie close together in one piece."""
        opens_run = np.r_[True, np.diff(indices) * row_bytes > _GAP + row_bytes]
        firsts = indices[opens_run]
        lengths = indices[np.r_[opens_run[1:], True]] - firsts + 1
        pieces = []
        for first, length in zip(firsts.tolist(), lengths.tolist(), strict=True):
            self._file.seek(first * row_bytes)
            pieces.append(self._file.read(length * row_bytes))
        joined = np.frombuffer(b"".join(pieces), self._dtype).reshape(lengths.sum(), -1)
        run = opens_run.cumsum() - 1
        return np.asarray(joined[(lengths.cumsum() - lengths)[run] + indices - firsts[run]])


class SpooledSource(Source):
    """The rows of all batches, as if they had been joined."""

    def __init__(self, spool: _Spool, names: tuple[Hashable, ...] | None) -> None:
        self.given = None
        self.shape = (spool.count, spool.width or 0)
        self._spool = spool
        self._names = names

    def __len__(self) -> int:
        return self._spool.count

    @property
    def names(self) -> frames.Columns:
        """The labels of the first batch's columns, if it had any."""
        return self._names

    def take(self, indices: Tensor | slice) -> Tensor:
        """These rows, on the device of the first batch."""
        if isinstance(indices, slice):
            wanted = np.arange(*indices.indices(len(self)))
        else:
            wanted = indices.cpu().numpy()
        return torch.from_numpy(self._spool.read(wanted)).to(self._spool.device)
