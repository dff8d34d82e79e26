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
_LEAST_WIDTH = 0.1
_QUADRATURE_POINTS = 4096
_ALL_RIDGE = 0.999  # With this share of the scatter as ridge, the rows have no say in the shape.


class Scale(NamedTuple):
    """The variance of each fit, and an estimate of its error unless it is exact."""

    variance: Tensor  # (b, 1)
    error: Tensor | None  # (b, 1)


def smooth_width(p: int) -> float:
    """The width of the smooth median: half the standard deviation of the log of chi-square.

    That leaves the bias under outliers near the median's, and gives most rows some gradient.
    """
    variance_of_logarithm = 2 / constant(p)
    return math.sqrt(variance_of_logarithm / 4 + _LEAST_WIDTH**2)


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
    squares = special.chdtri(p, levels)

    def excess(root: float) -> float:
        ratios = squares / root
        denominators = np.sqrt((ratios - 1) ** 2 + smooth_width(p) ** 2 * ratios)
        return float(np.mean((ratios - 1) / denominators))

    return float(optimize.brentq(excess, squares.min(), squares.max()))


def fitted_scale(sample: Sample, distances: Tensor, kind: str, solver: SolverOptions) -> Scale:
    """The factor that turns a scatter into a covariance, from the directions' squared distances."""
    return _typical_variance(sample, sample.squares() * distances, kind, solver)


def typical_radius(sample: Sample, solver: SolverOptions, kind: str = "median") -> Tensor:
    """The unit in which the typical radius is that of standard Gaussian rows."""
    if kind == "median":  # Radii cannot overflow, as their squares can.
        radius = median(sample.radii, sample.off_centre, solver.group, sample.sample_weight)
        unit = radius / gaussian_square(kind, sample.directions.shape[-1]) ** 0.5
    else:
        unit = _typical_variance(sample, sample.squares(), kind, solver).variance.sqrt()
    return unit.where(sample.size > 0, 1)


def _typical_variance(sample: Sample, squares: Tensor, kind: str, solver: SolverOptions) -> Scale:
    p = sample.directions.shape[-1]
    present = sample.off_centre
    if kind == "median":
        middle = median(squares, present, solver.group, sample.sample_weight)
        return Scale(middle / gaussian_square(kind, p), None)
    middle, error = smooth_median(
        squares, present, sample.sample_weight, smooth_width(p), *limits(solver), solver.group
    )
    return Scale(middle / gaussian_square(kind, p), error)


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
    applies = (rows < 2 * p) & (ridge < _ALL_RIDGE * mean_variance)
    filled = 1 - ridge * trace(differentiable_inverse(scatter)) / p
    share = filled / (1 - ridge / mean_variance).where(applies, 1)
    share = share.where(applies, 1).clamp_min(1 / p)
    factor = (1 + centre_rows * (1 - share) / (rows - centre_rows).clamp_min(1)) / share
    return (scale * factor.to(scale.dtype)).clamp_max(torch.finfo(scale.dtype).max)
