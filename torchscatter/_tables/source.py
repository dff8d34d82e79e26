"""A table that is read a part at a time, so that a large one is never copied whole."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import frames, inputs
from .faults import OR_IGNORE, refuse_cells

CHUNK_CELLS = 2**19  # 4 MB in float64, which a cache holds


def is_plain_array(data: Any) -> bool:
    """Whether this is a NumPy table of real numbers, in memory or mapped from a file."""
    plain = isinstance(data, np.ndarray) and not isinstance(data, np.ma.MaskedArray)
    return plain and data.ndim == 2 and data.dtype.kind in "biuf"


class Source:
    """Rows ``(..., p)`` as users pass them. An array stays as it is until a part is asked for."""

    def __init__(self, data: Any, columns: frames.Columns = None) -> None:
        whole = data if is_plain_array(data) else inputs.as_tensor(data, columns=columns)
        self.given, self.shape = data, tuple(whole.shape)
        self._rows = whole if whole.ndim in (0, 2) else whole.reshape(-1, whole.shape[-1])

    @classmethod
    def of_table(cls, data: Any) -> "Source":
        """Rows to fit: ``(n, p)``."""
        source = cls(data if is_plain_array(data) else inputs.as_sample(data))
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

    def take(self, at: Tensor | slice) -> Tensor:
        """These rows, in floating point."""
        rows = self._rows
        if not isinstance(rows, Tensor):
            return inputs.as_tensor(rows[at.cpu().numpy() if isinstance(at, Tensor) else at])
        return rows.index_select(0, at.to(rows.device)) if isinstance(at, Tensor) else rows[at]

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
        """Check the table. Give the rows to fit, and whether any of them has an absent cell."""
        like, columns, holes = self.like, frames.columns_of(self.given), False
        counted = like.new_ones(len(self), dtype=torch.bool)
        if mask is not None:  # integers here are more likely labels, as scikit-learn passes them
            counted &= inputs.as_mask(mask, (len(self),), like, self.given, integers=False)
        seen = counted.new_zeros(like.shape[1])
        for at in self.chunks(like.shape[1]):
            rows, wanted = self.take(at), counted[at].unsqueeze(1)
            if rows.sum().isfinite():
                seen |= wanted.any()
                continue
            bad = (rows.isinf() if ignore_missing else ~rows.isfinite()) & wanted
            refuse_cells(rows, bad, self.given, columns, OR_IGNORE, at.start)
            observed = ~rows.isnan() & wanted
            counted[at], seen = observed.any(1), seen | observed.any(0)
            holes = holes or not observed[counted[at]].all()
        if ignore_missing and (empty := (~seen).nonzero()[:, 0].tolist()):
            names = frames.some_of([columns[k] if columns else k for k in empty])
            raise ValueError(f"The columns {names} of x have no value. Drop them.")
        if (count := int(counted.sum())) < 2:
            raise ValueError(f"x has {count} rows that count. Pass at least two.")
        return counted, holes


def chunk_rows(width: int) -> int:
    """How many rows to work on at a time. Fewer than 1024 make products slow."""
    return max(1024, CHUNK_CELLS // width)
