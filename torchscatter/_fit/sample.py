"""Rows as unit directions and radii about their centre, which is how every estimator sees them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.circular import with_quarter_turns
from .._math.matmul import bmm
from .._math.products import finite_rows, gram
from .._runtime import ranks
from .._solve.centering import centre, weighted_centre
from .._solve.options import SolverOptions, limits
from .sample_weights import kish_size, raised_to, relative_weights, weight_sums


class Sample(NamedTuple):
    """Rows as directions and radii about their centre. Sums and sizes are over all ranks.

    With weights, a size is Kish's effective number of rows. Complex rows appear twice, as
    ``_math/circular.py`` explains: first as they are, and then times ``i``.
    """

    location: Tensor  # (b, p)
    directions: Tensor  # (b, n, p)
    radii: Tensor  # (b, n)
    counted: Tensor  # (b, n): finite, not masked, and of positive weight
    off_centre: Tensor  # (b, n): counted, and with a direction
    size: Tensor  # (b, 1): how many rows are off the centre
    residual: Tensor  # (b, 1): of the spatial median
    rows: Tensor  # (b, 1): how many are counted
    signs: Tensor | None  # (b, p, p): the spatial sign covariance at trace p, if asked for
    sample_weight: Tensor | None  # (b, n): at most 1, and 0 for a row that is not counted
    off_centre_weight: Tensor  # (b, 1): the total weight of the rows off the centre
    counted_weight: Tensor  # (b, 1): and of those that are counted
    circular: bool  # whether the rows stand for complex ones

    def weighted(self, values: Tensor) -> Tensor:
        """``(b, n)`` values times the weights of the rows."""
        return values if self.sample_weight is None else values * self.sample_weight

    def shares(self) -> Tensor:
        """Each row's share in the weight of the rows off the centre, for a bounded weight function.

        A share too small to matter there is raised, as arithmetic on subnormal numbers is slow.
        """
        total = torch.threshold(self.off_centre_weight, 0, 1)
        if self.sample_weight is None:
            return self.off_centre / total
        shares = self.sample_weight * self.off_centre / total
        return raised_to(torch.finfo(total.dtype).tiny ** 0.5, shares) * self.off_centre

    def squares(self) -> Tensor:
        """The squared radii, which saturate instead of overflowing."""
        longest = torch.finfo(self.radii.dtype).max ** 0.5 / 2
        return torch.nn.functional.hardtanh(self.radii, -longest, longest).square()

    def log_radii(self, unit: Tensor | float) -> Tensor:
        """``log(radius / unit)``, kept where squares and their gradients stay finite."""
        bound = 0.4 * math.log(torch.finfo(self.radii.dtype).max)
        log_unit = unit.log() if isinstance(unit, Tensor) else math.log(unit)
        return (self.radii.where(self.off_centre, 1).log() - log_unit).clamp(-bound, bound)

    def squared_radii(self, unit: Tensor | float) -> Tensor:
        """``(radius / unit)^2``, bounded as ``log_radii`` is; zero for a row with no direction."""
        return self.off_centre * torch.exp(2 * self.log_radii(unit))


def split(
    x: Tensor,
    mask: Tensor | None,
    center: Tensor | str | None,
    solver: SolverOptions,
    signs: bool = False,
    sample_weight: Tensor | None = None,
    circular: bool = False,
) -> Sample:
    """Centre ``(b, n, p)`` rows.

    Args:
        x: The rows.
        mask: ``(b, n)``: which of them count.
        center: ``"median"``, ``"mean"``, a ``(b, p)`` point, or ``None`` for the origin.
        solver: How to find the median.
        signs: Whether to compute the spatial sign covariance.
        sample_weight: ``(b, n)``, in any unit. Its values are checked here.
        circular: Whether the rows are the real forms of complex ones.
    """
    weights = None
    if sample_weight is not None:
        weights = relative_weights(sample_weight, mask, x.dtype, solver)
        mask = weights > 0
    if isinstance(center, str) and center == "mean":
        finite = finite_rows(x)
        center = mean(x, finite if mask is None else finite & mask, solver.group, weights)

    how = (solver.strict, *limits(solver), solver.group)
    if not isinstance(center, str):
        polar = centre(x, mask, center, False, *how)
    elif weights is None:
        polar = centre(x, mask, None, True, *how)
    else:
        polar = weighted_centre(x, weights, *how)
    location, directions, radii, _, counted, residual = polar
    if weights is not None:
        weights = weights * counted
    if circular:
        directions = with_quarter_turns(directions)
        radii = radii.repeat(1, 2)
        counted = counted.repeat(1, 2)
        weights = None if weights is None else weights.repeat(1, 2)

    # All sums over the ranks travel in one message.
    off_centre = radii > 0
    if weights is None:
        sums = [flags.sum(1, keepdim=True, dtype=x.dtype) for flags in (off_centre, counted)]
    else:
        sums = [*weight_sums(weights * off_centre), *weight_sums(weights)]
    if signs:
        sums.append(_sum_of_signs(directions, weights))
    totals = ranks.sum_together(solver.group, *sums)
    if weights is None:
        size = off_centre_weight = totals[0]
        rows = counted_weight = totals[1]
    else:
        size = kish_size(totals[0], totals[1]).to(x.dtype)
        rows = kish_size(totals[2], totals[3]).to(x.dtype)
        off_centre_weight = totals[0].to(x.dtype)
        counted_weight = totals[2].to(x.dtype)
    sign_covariance = None
    if signs:
        sign_covariance = totals[-1] / totals[-1].diagonal(0, 1, 2).mean(1)[:, None, None]
    return Sample(
        location=location,
        directions=directions,
        radii=radii,
        counted=counted,
        off_centre=off_centre,
        size=size,
        residual=residual,
        rows=rows,
        signs=sign_covariance,
        sample_weight=weights,
        off_centre_weight=off_centre_weight,
        counted_weight=counted_weight,
        circular=circular,
    )


def _sum_of_signs(directions: Tensor, weights: Tensor | None) -> Tensor:
    directions = directions.detach()
    if weights is None:
        return bmm(directions.mT, directions)
    return gram(directions, weights.detach())


def mean(x: Tensor, counted: Tensor, group: str | None, weights: Tensor | None = None) -> Tensor:
    """The mean of the counted rows. A second pass removes the rounding of a large offset."""
    x = x.where(counted.unsqueeze(-1), 0)
    mass = counted.to(x.dtype) if weights is None else counted * weights
    total = torch.threshold(ranks.row_sum(mass, group), 0, 1).unsqueeze(-1)
    mass = mass.unsqueeze(-1)
    rough = ranks.all_sum((mass * x / total).detach().sum(1, keepdim=True), group)
    rest = ranks.all_sum((mass * (x - rough) / total).sum(1, keepdim=True), group)
    return (rough + rest).squeeze(1)
