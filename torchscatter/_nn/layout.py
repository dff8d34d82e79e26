"""Between a layer's input and the core's ``(groups, rows, features)``."""

from typing import Any

from torch import Tensor

from .. import _inputs, _options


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
        _inputs.check_feature_count(self.size)
        self.groups = self.features // self.size
        self.dim = _options.count("dim", dim, least=-64)

    def flatten(self, x: Tensor, mask: Any) -> tuple[Tensor, Tensor | None]:
        """The rows in the working dtype, and their mask."""
        if x.ndim < 2 or not -x.ndim <= self.dim < x.ndim or x.shape[self.dim] != self.features:
            raise ValueError(
                f"Expected a batch with {self.features} features on axis {self.dim}, got shape "
                f"{tuple(x.shape)}. Check num_features, and pass dim=-1 if the features are last."
            )
        moved = x.movedim(self.dim, -1)
        rows = moved.reshape(-1, self.groups, self.size).transpose(0, 1)
        flags = _inputs.as_mask(mask, moved.shape[:-1], x)
        if flags is not None:
            flags = flags.reshape(1, -1).expand(self.groups, -1)
        return rows.to(_inputs.working_dtype(x.dtype)), flags

    def by_group(self, vector: Any) -> Tensor:
        """One value a feature, as ``(groups, 1, size)``."""
        grouped: Tensor = vector.expand(self.features).reshape(self.groups, 1, self.size)
        return grouped

    def restore(self, rows: Tensor, x: Tensor) -> Tensor:
        """Rows in the shape and dtype of ``x``: contiguous if it is, else features-last."""
        shape = x.movedim(self.dim, -1).shape
        result = rows.to(x.dtype).transpose(0, 1).reshape(shape).movedim(-1, self.dim)
        return result.contiguous() if x.is_contiguous() else result

    def restore_scores(self, scores: Tensor, x: Tensor) -> Tensor:
        """One score a row, in the shape of ``x`` without its feature axis."""
        return scores.reshape(x.movedim(self.dim, -1).shape[:-1])
