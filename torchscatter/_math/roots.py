"""Inverses and inverse square roots of positive definite matrices, factorised in float64.

Autograd through ``eigh`` divides by gaps between eigenvalues, and a ridge or white input
makes those zero. ``W = V^-1/2`` has a derivative without gaps. From ``W W = V^-1``,

    W dW + dW W = -W^2 dV W^2,

a Lyapunov equation, which the eigenbasis of ``W`` solves by dividing by sums.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._runtime.inline import is_inline
from .._runtime.operators import operator
from .matmul import bmm
from .products import identity, symmetric
from .tiled import inverse_factor

METHODS = ("zca", "cholesky")
_EIGH_RANGE = 1e8  # the ratio of eigenvalues up to which eigh keeps half their digits
_QUADRATURES = {torch.float32: (16, 1e-8), torch.float64: (48, 1e-14)}  # nodes, least share


def whitener(matrix: Tensor, method: str) -> Tensor:
    """``W`` with ``W W' = matrix^-1``: symmetric for ZCA, upper triangular for Cholesky."""
    if method != "zca":
        return factorise(matrix, method)
    return _root_by_quadrature(matrix) if is_inline() else inverse_root(matrix)[0]


def _root_by_quadrature(matrix: Tensor) -> Tensor:
    """``V^-1/2 = 2 / pi * integral of (V + t^2)^-1 dt``: one batch of inverses, and no ``eigh``.

    The nodes are nearly those of Hale, Higham and Trefethen (2008), for eigenvalues from the trace
    down to a small share of it. Smaller ones act as if they were about that large.
    """
    b, p, _ = matrix.shape
    count, least = _QUADRATURES[matrix.dtype]
    reach = math.log(4 / least**0.5)
    half = reach / (2 * count)
    nodes = torch.linspace(half, reach - half, count, dtype=torch.float64, device=matrix.device)
    growth = torch.rsub(nodes, 2 * reach, alpha=2).expm1()
    # The root scales with the matrix, so the unit of t needs no gradient.
    size = matrix.detach().diagonal(0, 1, 2).sum(1, keepdim=True, dtype=torch.float64).sqrt()
    near = size * nodes.sinh()
    t = near.addcdiv(near, growth)
    slopes = (t / nodes.tanh()).addcdiv(t, growth, value=2)

    shifted = matrix[:, None].addcmul(t.square()[..., None, None], identity(matrix), value=least)
    inverses = _definite_inverse(shifted.flatten(0, 1)).view(b, count, p * p)
    weights = (slopes * (2 / math.pi * least**0.5 * reach / count)).unsqueeze(1)
    return torch.bmm(weights, inverses).view(b, p, p).to(matrix.dtype)


def factorise(matrix: Tensor, method: str) -> Tensor:
    """``whitener`` in plain tensor operations, whose ZCA must not be differentiated."""
    if method == "zca":
        return symmetric_root(matrix)[0]
    return inverse_cholesky(matrix.double()).to(matrix.dtype)


def inverse_cholesky(matrix: Tensor) -> Tensor:
    """Upper triangular ``R`` with ``R R' = matrix^-1``, in its own dtype; NaN if there is none."""
    lower, failure = torch.linalg.cholesky_ex(matrix)
    lower = lower.masked_fill(failure.bool()[..., None, None], math.nan)
    return torch.linalg.solve_triangular(lower, identity(lower), upper=False).mT


def symmetric_root(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``inverse_root`` without its derivatives."""
    values, vectors = torch.linalg.eigh(matrix.double())
    graded = values[:, :1] * _EIGH_RANGE < values[:, -1:]
    # Below this, an eigenvalue is rounding error and may have either sign.
    values = values.clamp(min=values[:, -1:] * torch.finfo(values.dtype).eps).rsqrt()
    values = values.to(matrix.dtype)
    vectors = vectors.to(matrix.dtype)
    results = torch.bmm(vectors * values.unsqueeze(-2), vectors.mT), values, vectors
    if graded.any():
        for fit in graded.nonzero()[:, 0].tolist():
            for result, exact in zip(results, _graded_root(matrix[fit].double()), strict=False):
                result[fit] = exact
    return results


def _graded_root(matrix: Tensor) -> tuple[Tensor, ...]:
    """``symmetric_root`` of one matrix whose columns differ hugely in size; empty if singular.

    ``eigh`` loses the small eigenvalues, but a Cholesky factor is right in every column. Any
    rotation of it whitens exactly, and the one from its singular vectors makes it symmetric.
    """
    order = matrix.diagonal().argsort()
    back = order.argsort()
    factor = inverse_cholesky(matrix[order][:, order])
    if not factor.isfinite().all():
        return ()
    left, values, right = torch.linalg.svd(factor)
    return (factor @ (left @ right).T)[back][:, back], values, left[back]


def inverse(matrix: Tensor, definite: bool = False) -> Tensor:
    """``matrix^-1``, or NaN. One that is known to be ``definite`` is not checked."""
    wide = matrix.double()
    factor = inverse_factor(wide, identity(wide))[0] if definite else inverse_cholesky(wide)
    return (factor @ factor.mT).to(matrix.dtype)


def _inverse_derivative(outputs: tuple[Tensor, ...], direction: Tensor) -> Tensor:
    return -bmm(bmm(outputs[0], direction), outputs[0])


_INVERSE: dict[str, Any] = {
    "fake": lambda matrix: matrix.new_empty(matrix.shape),
    "vjp": lambda _, outputs, cotangent: {"matrix": _inverse_derivative(outputs, cotangent)},
    "jvp": lambda _, outputs, d: (_inverse_derivative(outputs, d.matrix),),
    "differentiable": 1,
    "forget": ["matrix"],
}


@operator("inverse", **_INVERSE)
def differentiable_inverse(matrix: Tensor) -> Tensor:
    """``inverse``, with a derivative of two products."""
    return inverse(matrix)


@operator("definite_inverse", **_INVERSE)
def _definite_inverse(matrix: Tensor) -> Tensor:
    """``differentiable_inverse`` of a matrix that needs no check."""
    return inverse(matrix, definite=True)


def _lyapunov_vjp(at: Any, outputs: tuple[Tensor, ...], cotangent: Tensor) -> dict[str, Tensor]:
    g_rhs = lyapunov(*at._replace(rhs=cotangent))
    return {"rhs": g_rhs, "root": -bmm(g_rhs, outputs[0].mT) - bmm(outputs[0].mT, g_rhs)}


def _lyapunov_jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    return (lyapunov(*at._replace(rhs=d.rhs - bmm(d.root, outputs[0]) - bmm(outputs[0], d.root))),)


@operator(
    "lyapunov",
    lambda rhs, *_: rhs.new_empty(rhs.shape),
    vjp=_lyapunov_vjp,
    jvp=_lyapunov_jvp,
    differentiable=1,
)
def lyapunov(rhs: Tensor, root: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    """``X`` with ``root X + X root = rhs``, given the eigenvalues and vectors of ``root``."""
    sums = values.unsqueeze(-1) + values.unsqueeze(-2)
    return vectors @ (vectors.mT @ rhs @ vectors / sums) @ vectors.mT


def _root_derivative(outputs: tuple[Tensor, ...], direction: Tensor) -> Tensor:
    """Self-adjoint, so it serves both modes."""
    root, values, vectors = outputs
    square = bmm(root, root)
    return -bmm(bmm(square, lyapunov(symmetric(direction), root, values, vectors)), square)


@operator(
    "inverse_root",
    lambda v: (v.new_empty(v.shape), v.new_empty(v.shape[:-1]), v.new_empty(v.shape)),
    vjp=lambda _, outputs, cotangent: {"matrix": _root_derivative(outputs, cotangent)},
    jvp=lambda _, outputs, d: (_root_derivative(outputs, d.matrix),),
    differentiable=1,
    forget=["matrix"],
)
def inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``matrix^-1/2``, with its eigenvalues and eigenvectors."""
    return symmetric_root(matrix)
