"""The result of every estimator."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ._math import circular
from ._math.products import identity
from ._math.roots import inverse
from ._options import check_format
from ._runtime.compat import register_container
from ._runtime.precision import without_autocast
from ._tables.frames import Columns

_FORMAT = 1


@dataclass(frozen=True, eq=False)
class ScatterEstimate:
    """A fitted centre and scatter, with ``covariance = scale * scatter``.

    Leading axes ``...`` are separate fits, and ``est[index]`` selects among them.

    Attributes:
        scatter: ``(..., p, p)``: the shape matrix ``V``. It has trace ``p``, unless the
            estimator is one whose equation sets the size. For complex rows it is Hermitian.
        location: ``(..., p)``: the centre.
        scale: ``(...)``: the factor that turns ``scatter`` into ``covariance``.
        weights: ``(..., n)``: the weight that the estimator gave each row, apart from any
            ``sample_weight``. It is zero for a masked or rejected row. For an M-estimator it is
            ``w(d_i)``, with rows in units of ``data_scale``. After reweighting it is 1 for a
            kept row. From ``robust_covariance`` it averages 1 over the kept rows.
        alpha: ``(...)``: the precision shrinkage that was used.
        ridge: ``(...)``: the shrinkage toward the identity that was used.
        n_iter: ``(...)``: the steps taken.
        converged: ``(...)``: False if the fit failed, or did not meet its tolerance.
        columns: The column labels, if the data was a DataFrame.

    Example:
        >>> import torch, torchscatter as ts
        >>> est = ts.robust_covariance(torch.randn(8, 200, 3))
        >>> est.covariance.shape
        torch.Size([8, 3, 3])
        >>> est[0].precision.shape
        torch.Size([3, 3])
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
        """``(..., p, p)``: ``scale * scatter``, which estimates the covariance of Gaussian data."""
        return self.scale[..., None, None] * self.scatter

    @property
    def precision(self) -> Tensor:
        """``(..., p, p)``: the inverse of ``covariance``."""
        return _inverse(self.scatter) / self.scale[..., None, None]

    @property
    def shrunk_precision(self) -> Tensor:
        """``(..., p, p)``: the paper's ``(1 - alpha) V^-1 + alpha I``."""
        alpha = self.alpha[..., None, None]
        return (1 - alpha) * _inverse(self.scatter) + alpha * identity(self.scatter)

    def __getitem__(self, index: Any) -> "ScatterEstimate":
        """Select fits. ``index`` applies to the leading axes, as it would to ``scale``."""
        fits = self.scale.shape
        if not fits:
            raise TypeError(
                "This estimate is a single fit, so it cannot be indexed. Index one of its fields, "
                "such as est.covariance."
            )
        numbers = torch.arange(self.scale.numel(), device=self.scale.device).reshape(fits)
        chosen = numbers[index]

        def select(field: Tensor) -> Tensor:
            by_fit = field.flatten(0, len(fits) - 1).index_select(0, chosen.flatten())
            return by_fit.reshape(chosen.shape + field.shape[len(fits) :])

        return self._map(select)

    def detach(self) -> "ScatterEstimate":
        """The same estimate, cut off from autograd."""
        return self._map(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "ScatterEstimate":
        """The estimate on another device or in another precision.

        It takes the arguments of ``Tensor.to``. A dtype sets only the precision: real fields stay
        real, complex ones stay complex, and ``n_iter`` and ``converged`` keep their dtypes.
        """
        target = self.scale.to(*args, **kwargs)
        if not (target.is_floating_point() or target.is_complex()):
            raise TypeError(f"An estimate cannot be {target.dtype}. Pass a floating-point dtype.")
        real_dtype = target.real.dtype
        passed_on = {key: kwargs[key] for key in ("non_blocking", "copy") if key in kwargs}

        def move(field: Tensor) -> Tensor:
            dtype = field.dtype
            if field.is_complex():
                dtype = torch.promote_types(real_dtype, torch.complex64)
            elif field.is_floating_point():
                dtype = real_dtype
            return field.to(target.device, dtype, **passed_on)

        return self._map(move)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "ScatterEstimate":
        tensors = {name: function(getattr(self, name)) for name in _TENSORS}
        return ScatterEstimate(**tensors, columns=self.columns)


def _inverse(scatter: Tensor) -> Tensor:
    """The inverse of a real or Hermitian positive definite matrix, computed in double precision."""
    if scatter.is_complex():
        return circular.from_real_matrix(_inverse(circular.to_real_matrix(scatter)))
    with without_autocast(scatter):
        return inverse(scatter)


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
