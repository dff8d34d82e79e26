"""Implicit derivatives of the fixed point in ``equation``, which need only the solution.

Write ``c`` for the coefficients, ``m`` for the distances and ``y_i = V^-1 e_i``. Then

    dc = (direct terms) - k dm,             k = slope * mass / denominator^2, or 0 if capped
    dS = (direct terms) + sum_i dc_i e_i e_i'
    dV = s (dS - D tr dS) + (I - p D) dridge,       s = (1 - ridge) p / tr S,  D = S / tr S
    dm = 2 y'de - y' dV y

with ``s = 1`` and ``D = 0`` if there is no normalisation. Eliminating the matrices leaves

    dc = (direct terms) + s k (K dc - b sum dc),     K_ij = (e_i'y_j)^2,  b_i = y_i' D y_i

which, like its transpose, is the adjoint equation of ``adjoint.linear_solve``.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from .._math.matmul import bmm
from .._math.products import combine, dot, gram, identity, quadratic, symmetric, trace
from .._math.roots import inverse
from .._runtime import ranks
from .adjoint import linear_solve, linear_solve_in_steps
from .chebyshev import USUAL_RATE, WEAK_RATE
from .stopping import has_solution


class _Linearisation:
    def __init__(self, at: Any, outputs: tuple[Tensor, ...], first: Tensor | None = None) -> None:
        """``first`` is summed over the ranks on the way, which saves a message."""
        scatter, self.distances, residual, _ = outputs
        self.at = at
        self.eye = identity(scatter)
        self.sound = has_solution(residual)  # a singular fit is a constant
        p = scatter.shape[-1]

        uncapped = torch.addcmul(at.offset, at.slope, self.distances)
        self.denominators = uncapped if at.cap is None else torch.maximum(uncapped, at.cap)
        self.coefficients = at.mass / self.denominators
        decline = self.coefficients / self.denominators
        self.by_offset = decline if at.cap is None else decline * (uncapped >= at.cap)
        self.by_cap: Any = None if at.cap is None else decline - self.by_offset
        self.k = at.slope * self.by_offset
        self.y = bmm(at.directions, inverse(scatter, definite=True))

        sums = [self.coefficients.sum(-1, keepdim=True), *([] if first is None else [first])]
        total, *self.summed = ranks.sum_together(at.group, *sums)
        if at.normalize:
            self.trace_of_sum = total.add(at.load, alpha=p)
            budget = torch.rsub(at.ridge, p, alpha=p)
            self.s = (budget / self.trace_of_sum).where(self.sound, 0)
            budget = budget.clamp_min(1e-7)  # at a ridge of 1, s is 0 and these two are unused
            self.D = scatter.addcmul(at.ridge[..., None], self.eye, value=-1) / budget[..., None]
            self.b = self.distances.addcmul(at.ridge, dot(self.y, self.y), value=-1) / budget
        else:
            self.s = self.sound.to(scatter.dtype)
            self.D = torch.zeros_like(scatter)
            self.b = torch.zeros_like(self.k)

    def solve(self, rhs: Tensor, transpose: bool) -> Tensor:
        at = self.at
        minus_ones = torch.full_like(self.b, -1)
        gain = self.s * self.k
        natural = self.distances.detach()
        if transpose:
            system = (rhs, gain, at.directions, self.y, minus_ones, self.b, natural)
        else:
            system = (rhs, gain, self.y, at.directions, self.b, minus_ones, natural)
        if at.tol == 0:
            rate = WEAK_RATE if at.stop == "long_steps" else USUAL_RATE
            return linear_solve_in_steps(*system, at.max_iter, rate, at.group)
        return linear_solve(*system, at.tol, at.max_iter, at.group)

    def push(self, d_sum: Tensor) -> Tensor:
        """``dV`` from this rank's part of ``dS``."""
        d_sum = ranks.all_sum(d_sum, self.at.group)
        return self.s.unsqueeze(-1) * (d_sum - self.D * trace(d_sum).unsqueeze(-1))

    def shares(self) -> Tensor:
        """Each row's share in the trace of ``S``, or zero if the fit is a constant."""
        return (self.coefficients / self.trace_of_sum).where(self.sound, 0)

    def by_ridge(self) -> Tensor:
        """``dV / dridge`` at fixed coefficients. It avoids ``D``, which is lost at a ridge of 1."""
        if not self.at.normalize:
            return self.sound.unsqueeze(-1) * self.eye
        shape = ranks.all_sum(gram(self.at.directions, self.shares()), self.at.group)
        return trace(shape).unsqueeze(-1) * self.eye - shape.shape[-1] * shape

    def pull(self, g_scatter: Tensor) -> Tensor:
        """The transpose of ``push``, for a gradient that has been summed over the ranks."""
        b, p, _ = g_scatter.shape
        overlap = bmm(self.D.reshape(b, 1, p * p), g_scatter.reshape(b, p * p, 1))
        return self.s.unsqueeze(-1) * g_scatter.addcmul(overlap, self.eye, value=-1)


def vjp(
    at: Any, outputs: tuple[Tensor, ...], g_scatter: Tensor, g_distances: Tensor
) -> dict[str, Any]:
    """Gradients of the equation's inputs."""
    lin = _Linearisation(at, outputs, g_scatter.lerp(g_scatter.mT, 0.5))
    e = at.directions
    (g_scatter,) = lin.summed
    direct = g_distances * lin.sound
    rhs = direct.addcmul(lin.k, quadratic(e, lin.pull(g_scatter)), value=-1)
    g_distances = lin.solve(rhs, transpose=True)
    g_whole = g_scatter - ranks.all_sum(gram(lin.y, g_distances), at.group)
    g_sum = lin.pull(g_whole)
    turned = bmm(e, g_sum)
    if at.tol == 0:  # these products have paid for one more of the fixed steps
        g_distances = direct.addcmul(lin.k, dot(turned, e), value=-1)

    @functools.cache  # with Tyler's weight and a fixed alpha, no gradient needs it
    def g_coefficients() -> Tensor:
        return quadratic(e, g_sum)

    def g_ridge() -> Tensor:
        if not at.normalize:
            return trace(g_sum)
        # This rank's rows' part of the overlap of the gradient with ``by_ridge``.
        overlaps = trace(g_whole).sub(quadratic(e, g_whole), alpha=e.shape[-1])
        return (lin.shares() * overlaps).sum(-1, keepdim=True)

    return {
        "directions": combine(turned, 2 * lin.coefficients, lin.y, g_distances, 2),
        "mass": lambda: g_coefficients() / lin.denominators,
        "slope": lambda: -(lin.by_offset * g_coefficients() * lin.distances).sum(-1, keepdim=True),
        "offset": lambda: -lin.by_offset * g_coefficients(),
        "cap": lambda: -lin.by_cap * g_coefficients(),
        "load": lambda: trace(g_sum),
        "ridge": g_ridge,
    }


def jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    """Tangents of the scatter and the distances."""
    lin = _Linearisation(at, outputs)
    e = at.directions
    direct = d.mass / lin.denominators - lin.by_offset * (d.slope * lin.distances + d.offset)
    if lin.by_cap is not None:
        direct = direct - lin.by_cap * d.cap
    turning = bmm((d.directions * lin.coefficients.unsqueeze(-1)).mT, e)
    d_scatter = lin.push(2 * symmetric(turning) + d.load.unsqueeze(-1) * lin.eye)
    d_scatter = d_scatter + d.ridge.unsqueeze(-1) * lin.by_ridge()
    moving = 2 * dot(lin.y, d.directions) * lin.sound
    rhs = direct - lin.k * (moving - quadratic(lin.y, d_scatter))
    d_scatter = d_scatter + lin.push(gram(e, lin.solve(rhs, transpose=False)))
    return d_scatter, moving - quadratic(lin.y, d_scatter)
