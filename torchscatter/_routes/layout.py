"""Between a layer's input and ``(groups, rows, features)``."""

from typing import Any

from torch import Tensor

from .. import _options
from .._runtime.convert import cast
from .._tables import inputs


class Layout:
    """Where the features of an input are, and how they are grouped."""

    def __init__(self, num_features: int, group_size: int | None, dim: int) -> None:
        self.features = _options.count("num_features", num_features)
        self.size = (
            self.features if group_size is None else _options.count("group_size", group_size)
        )
        if self.features % self.size:
            raise ValueError(
                f"group_size must divide num_features={num_features}, got {group_size}."
            )
        inputs.check_feature_count(self.size)
        self.groups = self.features // self.size
        self.dim = _options.count("dim", dim, least=-64)

    def fits(self, x: Tensor) -> bool:
        """Whether ``x`` is a batch with the features where they should be."""
        ndim = x.ndim
        return ndim > 1 and -ndim <= self.dim < ndim and x.shape[self.dim] == self.features

    def check(self, x: Tensor, mask: Any) -> Tensor | None:
        """Refuse a wrong shape, and give the mask as ``(groups, rows)``."""
        if not self.fits(x):
            raise ValueError(
                f"Expected a batch with {self.features} features on axis {self.dim}, got shape "
                f"{tuple(x.shape)}. Check num_features, and pass dim=-1 if the features are last."
            )
        if mask is None:
            return None
        shape = x.movedim(self.dim, -1).shape[:-1]
        return inputs.as_mask(mask, shape, x).reshape(1, -1).expand(self.groups, -1)

    def flatten(self, x: Tensor) -> Tensor:
        """The rows, in the working dtype."""
        rows = x.unsqueeze(0) if self._is_flat(x) else self._gather(x)
        return cast(rows, inputs.working_dtype(x.dtype))

    def _is_flat(self, x: Tensor) -> bool:
        """The common case, where reshaping would be a good part of an eval call."""
        return x.ndim == 2 and self.dim in (1, -1) and self.groups == 1

    def _gather(self, x: Tensor) -> Tensor:
        return x.movedim(self.dim, -1).reshape(-1, self.groups, self.size).transpose(0, 1)

    def restore(self, rows: Tensor, x: Tensor) -> Tensor:
        """Rows in the shape and dtype of ``x``: contiguous if it is, else features-last."""
        rows = cast(rows, x.dtype)
        if self._is_flat(x):
            return rows.squeeze(0)
        shape = x.movedim(self.dim, -1).shape
        result = rows.transpose(0, 1).reshape(shape).movedim(-1, self.dim)
        return result.contiguous() if x.is_contiguous() else result

    def restore_scores(self, scores: Tensor, x: Tensor) -> Tensor:
        """One score a row, in the shape of ``x`` without its feature axis."""
        return scores.reshape(x.movedim(self.dim, -1).shape[:-1])
