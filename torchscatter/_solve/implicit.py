"""Derivatives of the fixed point in ``equation``, taken at the solution alone.

Write ``c`` for the coefficients, ``m`` for the distances and ``y_i = V^-1 e_i``. Then

    dc = (direct terms) - k dm,             k = slope * mass / denominator^2, or 0 if capped
    dS = (direct terms) + sum_i dc_i e_i e_i'
    dV = s (dS - D tr dS),                  s = (1 - ridge) p / tr S,  D = S / tr S
    dm = 2 y'de - y' dV y

with ``s = 1`` and ``D = 0`` if there is no normalisation. Eliminating the matrices leaves

    dc = (direct terms) + s k (K dc - b sum dc),     K_ij = (e_i'y_j)^2,  b_i = y_i' D y_i

which, like its transpose, is the system that ``adjoint.linear_solve`` solves.
"""

from typing import Any

import torch
from torch import Tensor

from .._math.matmul import bmm
from .._math.products import combine, dot, gram, identity, quadratic, symmetric, trace
from .._math.roots import inverse
from .._runtime import ranks
from .adjoint import linear_solve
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
        self.by_cap = None if at.cap is None else decline - self.by_offset
        self.k = at.slope * self.by_offset * self.sound
        self.y = bmm(at.directions, inverse(scatter))

        sums = [self.coefficients.sum(-1, keepdim=True), *([] if first is None else [first])]
        total, *self.summed = ranks.sum_together(at.group, *sums)
        if at.normalize:
            budget = (1 - at.ridge) * p
            self.s = self.sound * budget / (total + p * at.load)
            budget = budget.where(budget > 0, 1)
            self.D = (scatter - at.ridge.unsqueeze(-1) * self.eye) / budget.unsqueeze(-1)
            self.b = (self.distances - at.ridge * dot(self.y, self.y)) / budget
        else:
            self.s = self.sound.to(scatter.dtype)
            self.D, self.b = torch.zeros_like(scatter), torch.zeros_like(self.k)

    def solve(self, rhs: Tensor, transpose: bool) -> Tensor:
        at = self.at
        left, right, spread, collect = self.y, at.directions, -self.b, torch.ones_like(self.b)
        if transpose:
            left, right, spread, collect = right, left, collect, spread
        return linear_solve(
            rhs=rhs,
            gain=self.s * self.k,
            left=left,
            right=right,
            spread=spread,
            collect=collect,
            natural=self.distances.detach(),
            tol=at.tol,
            max_iter=at.max_iter,
            group=at.group,
        )

    def push(self, d_sum: Tensor) -> Tensor:
        """``dV`` from this rank's part of ``dS``."""
        d_sum = ranks.all_sum(d_sum, self.at.group)
        return self.s.unsqueeze(-1) * (d_sum - self.D * trace(d_sum).unsqueeze(-1))

    def pull(self, g_scatter: Tensor) -> Tensor:
        """The transpose of ``push``, for a gradient that has been summed over the ranks."""
        overlap = (self.D * g_scatter).sum((1, 2), keepdim=True)
        return self.s.unsqueeze(-1) * (g_scatter - overlap * self.eye)


def vjp(
    at: Any, outputs: tuple[Tensor, ...], g_scatter: Tensor, g_distances: Tensor
) -> dict[str, Tensor]:
    """Gradients of the equation's inputs."""
    lin = _Linearisation(at, outputs, symmetric(g_scatter))
    e = at.directions
    g_sum = lin.pull(lin.summed[0])
    g_distances = lin.solve(g_distances * lin.sound - lin.k * quadratic(e, g_sum), transpose=True)
    g_sum = g_sum - lin.pull(ranks.all_sum(gram(lin.y, g_distances), at.group))
    turned = bmm(e, g_sum)
    g_coefficients = dot(turned, e)
    g_offset = -lin.by_offset * g_coefficients
    grads = {
        "directions": combine(turned, 2 * lin.coefficients, lin.y, 2 * g_distances),
        "mass": g_coefficients / lin.denominators,
        "slope": (g_offset * lin.distances).sum(-1, keepdim=True),
        "offset": g_offset,
        "load": trace(g_sum),
    }
    if lin.by_cap is not None:
        grads["cap"] = -lin.by_cap * g_coefficients
    return grads


def jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    """Tangents of the scatter and the distances."""
    lin = _Linearisation(at, outputs)
    e = at.directions
    direct = d.mass / lin.denominators - lin.by_offset * (d.slope * lin.distances + d.offset)
    if lin.by_cap is not None:
        direct = direct - lin.by_cap * d.cap
    turning = bmm((d.directions * lin.coefficients.unsqueeze(-1)).mT, e)
    d_scatter = lin.push(2 * symmetric(turning) + d.load.unsqueeze(-1) * lin.eye)
    moving = 2 * dot(lin.y, d.directions) * lin.sound
    rhs = direct - lin.k * (moving - quadratic(lin.y, d_scatter))
    d_scatter = d_scatter + lin.push(gram(e, lin.solve(rhs, transpose=False)))
    return d_scatter, moving - quadratic(lin.y, d_scatter)
