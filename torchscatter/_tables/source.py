"""A table that is read a part at a time, so that a large one is never copied whole."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import frames, inputs
from .faults import OR_IGNORE, refuse_cells

CHUNK_CELLS = 2**19  # That is 4 MB in float64, which a cache holds.
_LEAST_CHUNK = 1024  # Fewer rows make matrix products slow.


def is_plain_array(data: Any) -> bool:
    """Whether this is a NumPy table of real numbers, in memory or mapped from a file."""
    plain = isinstance(data, np.ndarray) and not isinstance(data, np.ma.MaskedArray)
    return plain and data.ndim == 2 and data.dtype.kind in "biuf"


def refuse_complex(rows: Tensor) -> None:
    """The detector's units, classes and null distribution are all those of real rows."""
    if rows.is_complex():
        raise TypeError(
            "x is complex, and the detector takes only real rows. Pass its real and imaginary "
            "parts as separate features, as torch.view_as_real(x).flatten(-2) does."
        )


class Source:
    """Rows ``(..., p)`` as users pass them. An array stays as it is until a part is asked for."""

    def __init__(self, data: Any, columns: frames.Columns = None) -> None:
        whole = data
        if not is_plain_array(data):
            whole = inputs.as_tensor(data, columns=columns)
            refuse_complex(whole)
        self.given = data
        self.shape = tuple(whole.shape)
        self._rows = whole if whole.ndim in (0, 2) else whole.reshape(-1, whole.shape[-1])

    @classmethod
    def of_table(cls, data: Any) -> "Source":
        """Rows to fit: ``(n, p)``."""
        source = Source(data if is_plain_array(data) else inputs.as_sample(data))
        inputs.check_feature_count(source.shape[-1])
        if len(source.shape) != 2:
            raise ValueError(
                f"fit takes one table of shape (rows, features), got {source.shape}. "
                "Reshape it, or use robust_scatter for a batch of fits."
            )
        source.given = data
        return source

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def names(self) -> frames.Columns:
        """The labels of the columns as they were given, if there are any."""
        return frames.labels_of(self.given)

    @property
    def columns(self) -> frames.Columns:
        """``names``, as strings."""
        names = self.names
        return None if names is None else tuple(map(str, names))

    def take(self, indices: Tensor | slice) -> Tensor:
        """These rows, in floating point."""
        rows = self._rows
        if isinstance(indices, slice):
            return rows[indices] if isinstance(rows, Tensor) else inputs.as_tensor(rows[indices])
        if isinstance(rows, Tensor):
            return rows.index_select(0, indices.to(rows.device))
        return inputs.as_tensor(rows[indices.cpu().numpy()])

    @property
    def like(self) -> Tensor:
        """No rows, with the dtype and device of the others."""
        return self.take(slice(0))

    def chunks(self, width: int) -> list[slice]:
        """At least one part in which to work, if each row takes ``width`` numbers."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return [slice(0, None)]
        size = chunk_rows(width)
        return [slice(first, first + size) for first in range(0, max(1, len(self)), size)]

    def counted_rows(self, mask: Any, ignore_missing: bool) -> tuple[Tensor, bool]:
        """Check the table. Mark the rows to fit, and say whether any has a missing value."""
        like = self.like
        columns = self.columns
        counted = like.new_ones(len(self), dtype=torch.bool)
        if mask is not None:  # Integers here are more likely labels, as scikit-learn passes them.
            counted &= inputs.as_mask(mask, (len(self),), like, self.given, integers=False)
        has_value = counted.new_zeros(like.shape[1])
        has_missing = False
        for part in self.chunks(like.shape[1]):
            rows = self.take(part)
            wanted = counted[part].unsqueeze(1)
            if rows.sum().isfinite():
                has_value |= wanted.any()
                continue
            bad = (rows.isinf() if ignore_missing else ~rows.isfinite()) & wanted
            refuse_cells(rows, bad, self.given, columns, OR_IGNORE, part.start)
            observed = ~rows.isnan() & wanted
            counted[part] = observed.any(1)
            has_value |= observed.any(0)
            has_missing = has_missing or not observed[counted[part]].all()
        if ignore_missing and not has_value.all():
            empty = (~has_value).nonzero()[:, 0].tolist()
            names = frames.some_of([columns[k] if columns else k for k in empty])
            raise ValueError(f"The columns {names} of x have no value. Drop them.")
        if counted.sum() < 2:
            raise ValueError(f"x has {int(counted.sum())} rows that count. Pass at least two.")
        return counted, has_missing


def chunk_rows(width: int) -> int:
    """How many rows to work on at a time, if each takes ``width`` numbers."""
    return max(_LEAST_CHUNK, CHUNK_CELLS // width)
