"""Functions of a symmetric matrix, whose derivatives survive tied eigenvalues.

The derivative of ``U f(L) U'`` multiplies each entry of the perturbation, in the eigenbasis, by
the divided difference ``(f(a) - f(b)) / (a - b)`` of two eigenvalues (Daleckii and Krein). Autograd
finds that by way of the eigenvectors, and so divides by zero at a tie. Here tied eigenvectors do
not turn into each other, and ``apply`` puts in the limit ``f'(a)`` for them.

The first derivative is exact everywhere. Higher ones are exact where ties persist as the data
moves, as do the zero eigenvalues of a covariance of few rows.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.operators import operator
from .matmul import bmm
from .products import identity, symmetric

# Eigenvalues of order 1 that are closer than this are tied. It is the square root of float64's
# precision, where a divided difference is as inexact as the slope that replaces it.
_TIE = 1e-8


class Spectrum(NamedTuple):
    """A float64 matrix with entries of order 1, and its eigendecomposition."""

    matrix: Tensor  # (b, p, p)
    values: Tensor  # (b, p), ascending
    vectors: Tensor  # (b, p, p), in columns

    def apply(self, values: Tensor, slopes: Tensor | None) -> Tensor:
        """The matrix with these eigenvalues.

        ``slopes`` is the derivative of each in its own old eigenvalue, with the function held
        fixed. It may be ``None`` if no derivative will be taken.
        """
        scaled = self.vectors * values.unsqueeze(1)
        if slopes is not None:
            # Off its diagonal this matrix is zero, but its derivative is not.
            rotated = bmm(self.vectors.mT, bmm(self.matrix, self.vectors))
            tied = (_gaps(self.values).abs() <= _TIE) & (identity(rotated) == 0)
            coupling = (rotated - rotated.detach()) * slopes.unsqueeze(1)
            scaled = scaled + bmm(self.vectors, coupling.where(tied, 0))
        return symmetric(bmm(scaled, self.vectors.mT))


def decompose(matrix: Tensor) -> Spectrum:
    """The spectrum of finite, symmetric ``(b, p, p)`` matrices."""
    return Spectrum(matrix, *_eigh(matrix))


def _gaps(values: Tensor) -> Tensor:
    return values.unsqueeze(1) - values.unsqueeze(2)


def _over_gaps(matrix: Tensor, values: Tensor) -> Tensor:
    """Divide each entry by the gap between its two eigenvalues; zero for a tie."""
    gaps = _gaps(values)
    apart = gaps.abs() > _TIE
    return (matrix / gaps.where(apart, 1)).where(apart, 0)


def _vjp(
    _: Any, outputs: tuple[Tensor, ...], g_values: Tensor, g_vectors: Tensor
) -> dict[str, Any]:
    values, vectors = outputs
    inner = _over_gaps(bmm(vectors.mT, g_vectors), values) + g_values.diag_embed()
    return {"matrix": symmetric(bmm(bmm(vectors, inner), vectors.mT))}


def _jvp(_: Any, outputs: tuple[Tensor, ...], tangents: Any) -> tuple[Tensor, ...]:
    values, vectors = outputs
    rotated = bmm(vectors.mT, bmm(symmetric(tangents.matrix), vectors))
    return rotated.diagonal(0, 1, 2).clone(), bmm(vectors, _over_gaps(rotated, values))


@operator(
    "eigh",
    lambda matrix: (matrix.new_empty(matrix.shape[:2]), matrix.new_empty(matrix.shape)),
    vjp=_vjp,
    jvp=_jvp,
    differentiable=2,
    forget=["matrix"],
)
def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values, vectors
