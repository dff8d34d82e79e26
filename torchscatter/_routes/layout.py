"""Between a layer's input and ``(groups, rows, features)``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _options
from .._kernels import native
from .._runtime.convert import cast
from .._tables import inputs
from . import memory

_MOST_AXES = 64  # Of a tensor.


class Layout:
    """Where the features of an input are, and how they are grouped."""

    def __init__(self, num_features: int, group_size: int | None, dim: int) -> None:
        self.features = _options.count("num_features", num_features)
        self.size = self.features
        if group_size is not None:
            self.size = _options.count("group_size", group_size)
        if self.features % self.size:
            raise ValueError(
                f"group_size must divide num_features={num_features}, got {group_size}."
            )
        inputs.check_feature_count(self.size)
        self.groups = self.features // self.size
        self.dim = _options.count("dim", dim, least=-_MOST_AXES)

    def fits(self, x: Tensor) -> bool:
        """Whether ``x`` is a batch with the features where they should be."""
        ndim = x.ndim
        return ndim > 1 and -ndim <= self.dim < ndim and x.shape[self.dim] == self.features

    def shape_of_rows(self, x: Tensor) -> torch.Size:
        """The shape of ``x`` without its feature axis. A wrong shape is refused."""
        if not self.fits(x):
            raise ValueError(
                f"Expected a batch with {self.features} features on axis {self.dim}, got shape "
                f"{tuple(x.shape)}. Check num_features, and pass dim=-1 if the features are last."
            )
        axis = self.dim % x.ndim
        return x.shape[:axis] + x.shape[axis + 1 :]

    def for_each_group(self, values: Tensor | None) -> Tensor | None:
        """One value for each row of the input, as ``(groups, rows)``."""
        return None if values is None else values.reshape(1, -1).expand(self.groups, -1)

    def flatten(self, x: Tensor) -> Tensor:
        """The rows, in the working dtype."""
        rows = x.unsqueeze(0) if self._is_flat(x) else self._gather(x)
        return cast(rows, inputs.working_dtype(x.dtype))

    def _is_flat(self, x: Tensor) -> bool:
        """The common case, where reshaping would be a good part of an eval call."""
        return x.ndim == 2 and self.dim in (1, -1) and self.groups == 1

    def _gather(self, x: Tensor) -> Tensor:
        return x.movedim(self.dim, 0).reshape(self.groups, self.size, -1).mT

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


class Frame(NamedTuple):
    """Where the rows of an input lie, so that the kernels can read them without a copy."""

    shape: torch.Size
    dim: int  # the axis of the features, counted from the front
    groups: int  # or 0, if the first axis counts the fits
    contiguous: bool
    fits: int
    inner: int  # how many rows follow each other at one stride
    tiling: native.Tiling
    call: native.Call

    @classmethod
    def of(cls, x: Tensor, dim: int, groups: int) -> "Frame":
        """For a layer's input, or with no ``groups`` for ``(b, n, p)`` rows."""
        dim %= x.ndim
        fits = groups or x.shape[0]
        p = x.shape[dim] // (groups or 1)
        n = x.numel() // (fits * p)
        after_features = math.prod(x.shape[dim + 1 :])
        inner = after_features if after_features > 1 else n
        tiling = native.tiling_for(n, p, x.itemsize, torch.get_num_threads())
        call = native.call_for(fits, tiling, inner, x.dtype)
        return cls(x.shape, dim, groups, x.is_contiguous(), fits, inner, tiling, call)

    def view(self, x: Tensor) -> Tensor:
        """``(fits, outer, p, inner)``. It is a view of any result of ``new_rows``."""
        p = self.tiling.p
        if not self.groups:
            return x.mT.unsqueeze(1)
        if math.prod(self.shape[self.dim + 1 :]) == 1:
            return x.reshape(1, -1, self.groups, p).permute(2, 0, 3, 1)
        return x.reshape(-1, self.groups, p, self.inner).transpose(0, 1)

    def new_rows(self) -> Tensor:
        """An empty tensor in the input's shape: contiguous if that is, else features-last."""
        if self.contiguous:
            return memory.empty(self.shape, self.call.dtype)
        others = self.shape[: self.dim] + self.shape[self.dim + 1 :]
        features_last = memory.empty((*others, self.shape[self.dim]), self.call.dtype)
        # Autograd forbids writing to a view that a custom function returns, so make it no view.
        return features_last.movedim(-1, self.dim).detach()

    def new_packed(self) -> Tensor:
        """Room for packed rows."""
        form = self.call.forms["packed"]
        return memory.empty(form.shape, form.dtype)

    def rows(self, x: Tensor) -> Tensor:
        """``(fits, n, p)``."""
        return self.view(x).mT.flatten(1, 2)

    def restore(self, rows: Tensor) -> Tensor:
        """The inverse of ``rows``."""
        if not self.groups:
            return rows
        before = self.shape[: self.dim]
        features = self.shape[self.dim]
        after = self.shape[self.dim + 1 :]
        return rows.transpose(0, 1).reshape(*before, *after, features).movedim(-1, self.dim)
