"""From rows to a fitted scatter: centre, weigh, solve, and set the scale."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import chi_square, ranks
from .diagnosis import review, scale_range
from .equation import fixed_point
from .polar import polar
from .products import gram, identity, trace
from .quantiles import median, spread_median
from .weights import Tyler, Weight


class Control(NamedTuple):
    """How to solve. ``strict`` makes bad data an error; training leaves it out instead."""

    tol: float
    max_iter: int
    dtype: torch.dtype  # in which the covariance will be kept
    strict: bool = True
    group: str | None = None
    start: str = "identity"
    stop: str = "relative"


class Sample(NamedTuple):
    """Rows in polar form about their centre."""

    location: Tensor  # (b, p)
    directions: Tensor  # (b, n, p)
    radii: Tensor  # (b, n)
    counted: Tensor  # (b, n): finite and not masked
    off_centre: Tensor  # (b, n): counted, and with a direction
    size: Tensor  # (b, 1): how many rows are off the centre, over all ranks
    residual: Tensor  # (b, 1): of the spatial median


class Fit(NamedTuple):
    """A solved equation. Where not ``usable``, it holds finite placeholders."""

    location: Tensor  # (b, p)
    scatter: Tensor  # (b, p, p)
    scale: Tensor  # (b, 1), as are the four below
    ridge: Tensor
    n_iter: Tensor
    usable: Tensor
    converged: Tensor
    distances: Tensor  # (b, n): e' V^-1 e for each direction


def split(x: Tensor, mask: Tensor | None, center: Tensor | str | None, control: Control) -> Sample:
    """Centre the rows at their ``"median"`` or ``"mean"``, a given point or the origin."""
    if isinstance(center, str) and center == "mean":
        finite = x.isfinite().all(-1)
        center = mean(x, finite if mask is None else finite & mask, control.group)
    find_median = isinstance(center, str)
    given = None if isinstance(center, str) else center
    location, directions, radii, _, counted, residual = polar(
        x, mask, given, find_median, control.strict, control.tol, control.max_iter, control.group
    )
    off_centre = radii > 0
    count = ranks.row_sum(off_centre.to(x.dtype), control.group)
    return Sample(location, directions, radii, counted, off_centre, count, residual)


def typical_radius(sample: Sample, group: str | None) -> Tensor:
    """The unit in which the median squared radius is that of a standard Gaussian."""
    p = sample.directions.shape[-1]
    radius = median(sample.radii, sample.off_centre, group) / chi_square.quantile(0.5, p) ** 0.5
    return radius.where(sample.size > 0, 1)


def log_radii(sample: Sample, unit: Tensor | float) -> Tensor:
    """``log(radius / unit)``, kept where squares and their gradients stay finite."""
    bound = 0.4 * math.log(torch.finfo(sample.radii.dtype).max)
    log_unit = unit.log() if isinstance(unit, Tensor) else math.log(unit)
    return (sample.radii.where(sample.off_centre, 1).log() - log_unit).clamp(-bound, bound)


def squared_radii(sample: Sample, unit: Tensor | float) -> Tensor:
    """``(radius / unit)^2``, bounded as ``log_radii`` is; zero for a row with no direction."""
    return sample.off_centre * torch.exp(2 * log_radii(sample, unit))


def solve(
    sample: Sample,
    control: Control,
    *,
    weight: Weight | None,
    unit: Tensor | float = 1.0,
    slope: Tensor | float = 1.0,
    offset: Tensor | float = 0.0,
    gain: Tensor | float = 1.0,
    load: Tensor | float = 0.0,
    ridge: Tensor | float = 0.0,
    normalize: bool = True,
    exists: Tensor | None = None,
    training: bool = False,
) -> Fit:
    """Solve ``V = gain * mean_i w(x_i' (slope V^-1 + offset I) x_i) x_i x_i' + load I``.

    The rows ``x_i`` are in ``unit``. If ``normalize``, the right-hand side is brought to
    trace ``p`` and mixed with ``ridge`` of the identity. The mean is over the rows off
    the centre, and no ``weight`` means ``w = 1``, with the mean variance as the scale.
    ``exists`` is False for a fit that is known to have no solution. ``training`` spreads
    the gradient of the scale.
    """
    p = sample.directions.shape[-1]
    spread, zero = sample.size > 0, torch.zeros_like(sample.size)
    solvable = spread if exists is None else spread & exists
    kappa, softening, threshold = (1.0, 0.0, 0.0) if weight is None else weight._terms(p)
    mass = sample.off_centre * (solvable / sample.size.clamp_min(1) * (kappa * gain))
    if weight is None:
        mass, slope, offset = mass * squared_radii(sample, unit), 0.0, 1.0
    offsets, cap = ~sample.off_centre + (zero + offset), None
    if softening or threshold:
        inverse_squares = torch.exp(-2 * log_radii(sample, unit))
        offsets = offsets + softening * inverse_squares
        cap = threshold * inverse_squares if threshold else None

    ridge = zero + ridge
    load = zero + load + ~solvable  # so that a hopeless fit solves to the identity
    start = _sample_shape(sample, control.group) if control.start == "sample" else None
    scatter, distances, residual, n_iter = fixed_point(
        sample.directions, sample.off_centre, mass, zero + slope, offsets, cap, load, ridge, start,
        normalize, control.stop, control.tol, control.max_iter, control.group,
    )  # fmt: skip

    largest = torch.finfo(scatter.dtype).max
    squares = sample.radii.clamp_max(largest**0.5 / 2).square()
    if weight is None:
        rows = ranks.row_sum(sample.counted, control.group).clamp_min(1)
        scale = ranks.row_sum(squares / (rows * p), control.group)
    else:
        squares = (squares * distances).clamp_max(largest)
        if training:
            middle = spread_median(squares, sample.off_centre, sample.size, control.group)
        else:
            middle = median(squares, sample.off_centre, control.group)
        scale = middle / chi_square.quantile(0.5, p)
    residual = torch.maximum(residual, sample.residual)
    usable, converged = review(
        scale,
        spread,
        solvable,
        residual,
        control.dtype,
        control.strict,
        control.tol,
        control.max_iter,
    )
    scatter = scatter.where(usable.unsqueeze(-1), identity(scatter))
    scale = scale.where(spread, 1).clamp(*scale_range(scale.dtype))
    return Fit(sample.location, scatter, scale, ridge, n_iter, usable, converged, distances)


def share_off_centre(sample: Sample) -> Tensor:
    """The ``gain`` that turns a mean over the rows off the centre into one over all rows."""
    return sample.size / sample.counted.sum(-1, keepdim=True).clamp_min(1)


def solve_unnormalized(
    sample: Sample,
    control: Control,
    weight: Weight,
    unit: Tensor | float,
    slope: Tensor | float = 1.0,
    offset: Tensor | float = 0.0,
    convex: bool = False,
) -> Fit:
    """``solve`` with neither normalisation nor load, where rows on the centre matter.

    Multiplying the equation by the shrunk precision and taking traces shows that it has no
    solution unless ``kappa`` times the share of other rows exceeds ``slope * p``.
    ``convex`` says that ``slope + offset = 1``.
    """
    if convex and isinstance(weight, Tyler):  # its solution has trace p of its own accord
        return solve(sample, control, weight=weight, slope=slope, offset=offset)
    p, gain = sample.directions.shape[-1], share_off_centre(sample)
    exists = (weight._terms(p)[0] * gain > slope * p) | (torch.zeros_like(gain) + offset < 0)
    terms: dict[str, Any] = {"unit": unit, "slope": slope, "offset": offset, "gain": gain}
    return solve(sample, control, weight=weight, normalize=False, exists=exists, **terms)


def moments(sample: Sample, control: Control, ridge: Tensor | float) -> Fit:
    """The sample covariance about the sample's centre, dividing by the number of rows."""
    unit = typical_radius(sample, control.group).detach()
    return solve(sample, control, weight=None, unit=unit, ridge=ridge)


def mean(x: Tensor, counted: Tensor, group: str | None) -> Tensor:
    """The mean of the counted rows. A second pass removes the rounding of a large offset."""
    counted = counted.unsqueeze(-1)
    size = ranks.all_sum(counted.sum(1), group).clamp_min(1).unsqueeze(1)
    x = x.where(counted, 0)
    rough = ranks.all_sum((x.detach() / size).sum(1, keepdim=True), group)
    rest = ranks.all_sum((counted * (x - rough) / size).sum(1, keepdim=True), group)
    return (rough + rest).squeeze(1)


def _sample_shape(sample: Sample, group: str | None) -> Tensor:
    """The sample covariance at trace ``p``, where the paper starts."""
    squares = squared_radii(sample, typical_radius(sample, group))
    total = ranks.all_sum(gram(sample.directions, squares), group).detach()
    return total * (total.shape[-1] / trace(total).unsqueeze(-1))
