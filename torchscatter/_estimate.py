"""The result of every estimator."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ._math.products import identity
from ._math.roots import inverse
from ._options import check_format
from ._runtime.compat import register_container
from ._runtime.precision import without_autocast
from ._tables.frames import Columns

_FORMAT = 1


@dataclass(frozen=True, eq=False)
class ScatterEstimate:
    """A fitted centre and scatter. Leading axes ``...`` are separate fits.

    Attributes:
        scatter: ``(..., p, p)``: the shape matrix ``V``. It has trace ``p``, unless the
            estimator is one whose equation sets the size.
        location: ``(..., p)``: the centre.
        scale: ``(...)``: the factor that turns ``scatter`` into ``covariance``.
        weights: ``(..., n)``: the weight ``w(d_i)`` of each row, with rows in units of
            ``data_scale``; zero for a masked row. After reweighting, 1 for a kept row.
        alpha: ``(...)``: the precision shrinkage that was used.
        ridge: ``(...)``: the shrinkage of the scatter toward the identity that was used.
        n_iter: ``(...)``: the steps taken.
        converged: ``(...)``: whether the tolerance was met.
        columns: The column labels, if the data was a DataFrame.
    """

    scatter: Tensor
    location: Tensor
    scale: Tensor
    weights: Tensor
    alpha: Tensor
    ridge: Tensor
    n_iter: Tensor
    converged: Tensor
    columns: Columns = None

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("ScatterEstimate", state["format"], _FORMAT)
        vars(self).update({field.name: state[field.name] for field in fields(self)})

    @property
    def covariance(self) -> Tensor:
        """``scale * scatter``, which estimates the covariance of Gaussian data."""
        return self.scale[..., None, None] * self.scatter

    @property
    def shrunk_precision(self) -> Tensor:
        """``(1 - alpha) V^-1 + alpha I``."""
        with without_autocast(self.scatter):
            alpha = self.alpha[..., None, None]
            return (1 - alpha) * inverse(self.scatter) + alpha * identity(self.scatter)


ScatterEstimate.__module__ = "torchscatter"
_TENSORS = [field.name for field in fields(ScatterEstimate) if field.name != "columns"]

# So that an estimate can pass through torch.func and torch.export, and load from a file.
register_container(
    ScatterEstimate,
    lambda estimate: ([getattr(estimate, name) for name in _TENSORS], estimate.columns),
    lambda tensors, columns: ScatterEstimate(
        **dict(zip(_TENSORS, tensors, strict=True)), columns=columns
    ),
    name="torchscatter.ScatterEstimate",
)
torch.serialization.add_safe_globals([ScatterEstimate])
