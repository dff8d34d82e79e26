"""The typical squared length of the rows, by the median or by its smooth form.

Either is divided by its value for chi-square, so that it is the variance of Gaussian rows.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from .._math import chi_square
from .._math.medians import median
from .._math.products import trace
from .._math.roots import differentiable_inverse
from .._runtime.compat import constant
from .._solve.options import SolverOptions, limits
from .._solve.smooth_median import smooth_median
from .sample import Sample

SCALES = ("median", "smooth")

# Real rows vary in length by tens of percent however wide they are. Without this floor, few rows
# of wide data would be within a width of the middle.
_LEAST_WIDTH = 0.05
_QUADRATURE_POINTS = 4096


class Scale(NamedTuple):
    """The variance of each fit, and an estimate of its error unless it is exact."""

    variance: Tensor  # (b, 1)
    error: Tensor | None  # (b, 1)


def smooth_width(p: int) -> float:
    """The width of the smooth median: half the standard deviation of a Gaussian row's log length.

    That leaves the bias under outliers near the median's, and gives most rows some gradient.
    """
    variance_of_log_length = 1 / (2 * constant(p))
    return math.sqrt(variance_of_log_length / 4 + _LEAST_WIDTH**2)


def gaussian_square(kind: str, p: int) -> float:
    """The typical squared length of standard Gaussian rows, by this ``kind`` of scale."""
    if kind == "median":
        return chi_square.quantile(0.5, p)
    return float(_smooth_chi_square_as_text(constant(p)))


@torch.compiler.assume_constant_result
def _smooth_chi_square_as_text(p: int) -> str:
    """The compiler of torch 2.6 fails on a constant that is a float."""
    return repr(_smooth_chi_square(p))


@functools.lru_cache(maxsize=256)
def _smooth_chi_square(p: int) -> float:
    """The smooth median of chi-square, from evenly spaced quantiles of it."""
    levels = (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
    log_lengths = np.log(special.chdtri(p, levels)) / 2

    def excess(root: float) -> float:
        sines = np.sinh(log_lengths - root)
        return float(np.mean(sines / np.hypot(sines, smooth_width(p))))

    return math.exp(2 * optimize.brentq(excess, log_lengths.min(), log_lengths.max()))


def fitted_scale(sample: Sample, distances: Tensor, kind: str, solver: SolverOptions) -> Scale:
    """The factor that turns a scatter into a covariance, from the directions' squared distances."""
    p = sample.directions.shape[-1]
    if kind == "median":
        squares = sample.squares() * distances
        middle = median(squares, sample.off_centre, solver.group, sample.sample_weight)
        return Scale(middle / gaussian_square(kind, p), None)
    lengths = (sample.radii * distances.where(sample.off_centre, 1).sqrt()).clamp_max(
        torch.finfo(distances.dtype).max
    )
    length, error = _smooth_length(sample, lengths, solver)
    return Scale(length.square() / gaussian_square(kind, p), error)


def typical_radius(sample: Sample, solver: SolverOptions, kind: str = "median") -> Tensor:
    """The unit in which the typical radius is that of standard Gaussian rows."""
    p = sample.directions.shape[-1]
    if kind == "median":
        radius = median(sample.radii, sample.off_centre, solver.group, sample.sample_weight)
    else:
        radius, _ = _smooth_length(sample, sample.radii, solver)
    return (radius / gaussian_square(kind, p) ** 0.5).where(sample.size > 0, 1)


def _smooth_length(sample: Sample, lengths: Tensor, solver: SolverOptions) -> tuple[Tensor, Tensor]:
    """The smooth median of lengths that are positive for the rows off the centre."""
    width = smooth_width(sample.directions.shape[-1])
    logarithms = torch.threshold(lengths, 0, 1).log()
    root, error = smooth_median(
        logarithms, sample.off_centre, sample.sample_weight, width, *limits(solver), solver.group
    )
    return root.exp(), error


def few_rows_scale(
    scatter: Tensor, scale: Tensor, ridge: Tensor, rows: Tensor, centre_rows: int
) -> Tensor:
    """The scale of a fit of under ``2 p`` rows, whose own distances are too short.

    With ``scatter = S + ridge I``, they average the effective degrees of freedom, ``tr(V^-1 S)``,
    and not ``p``. Where that matters, so do the ``centre_rows`` that a fitted centre uses up.
    """
    p = scatter.shape[-1]
    scatter = scatter.double()
    ridge = ridge.double()
    mean_variance = trace(scatter) / p
    # With a ridge that is the whole scatter, the rows have no say in the shape.
    applies = (rows < 2 * p) & (ridge < 0.999 * mean_variance)
    filled = 1 - ridge * trace(differentiable_inverse(scatter)) / p
    share = filled / (1 - ridge / mean_variance).where(applies, 1)
    share = share.where(applies, 1).clamp_min(1 / p)
    factor = (1 + centre_rows * (1 - share) / (rows - centre_rows).clamp_min(1)) / share
    return (scale * factor.to(scale.dtype)).clamp_max(torch.finfo(scale.dtype).max)
