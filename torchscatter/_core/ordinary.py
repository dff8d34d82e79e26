"""A shortcut for the ordinary fit: one sample, Tyler's weight, and no awkward row.

The general route spends most of a small fit on masks, guards and per-fit constants. Here
the constants are plain numbers and the rows are used as they are. It takes the same steps
to the same answer, and gives ``None`` at any sign of trouble, for the general route to
handle or report. It is eager only, and records no gradient.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import chi_square, tiled
from .convert import cast
from .diagnosis import scale_range
from .equation import is_singular
from .fit import Control
from .primitive import is_plain_eager, is_tracked, unrecorded
from .products import identity, symmetric
from .ridge import auto_ridge, training_ridge
from .robust import Recipe
from .solver import MOST_LEVERAGE, Policy, Step, iterate
from .spatial_median import quick_median
from .weights import Tyler

_LONGEST = 1e7  # float32 can carry the fourth power of a length from 1 / this to this


class Options(NamedTuple):
    """Options that allow the shortcut."""

    find_median: bool
    alpha: float
    recipe: Recipe
    control: Control


class OrdinaryFit(NamedTuple):
    """A converged fit. Numbers that belong to rows are columns, ``(1, n, 1)``."""

    location: Tensor  # (1, p)
    scatter: Tensor  # (1, p, p)
    scale: float
    ridge: float
    n_iter: int
    centred: Tensor  # (1, n, p): the rows z, which may be the input itself
    squares: Tensor  # z'z
    distances: Tensor  # z' V^-1 z
    middle: tuple[float, float]  # the two distances whose mean is the median


def ordinary_options(
    x: Tensor, mask: Tensor | None, center: object, alpha: object, recipe: Recipe, control: Control
) -> Options | None:
    """The options, if they and the shape of ``x`` allow the shortcut. Its values may not."""
    if (
        not torch.compiler.is_compiling()
        and is_plain_eager(x)
        and not is_tracked()
        and x.shape[0] == 1 < min(x.shape[1:])
        and mask is None
        and not isinstance(center, Tensor)
        and isinstance(alpha, (int, float))
        and isinstance(recipe.weight, Tyler)
        and max(alpha, recipe.ridge or 0) < 1
        and recipe.data_scale is None
        and not recipe.reweight
        and (control.group, control.start, control.stop) == (None, "identity", "relative")
    ):
        return Options(center is not None, float(alpha), recipe, control)
    return None


def fit_ordinary(x: Tensor, options: Options) -> OrdinaryFit | None:
    """Fit ``x``, ``(1, n, p)``, about its spatial median or the origin."""
    with unrecorded(x):
        return _fit(x, *options)


def _fit(
    x: Tensor, find_median: bool, alpha: float, recipe: Recipe, control: Control
) -> OrdinaryFit | None:
    _, n, p = x.shape
    centred, shortest = x.contiguous(), 1 / _LONGEST
    if find_median:
        share = x.new_full((1, 1, n), 1 / n)
        location, centred, (left,) = quick_median(centred, share, control.tol, control.max_iter)
        if left > control.tol:
            return None
        shortest += 8 * torch.finfo(x.dtype).eps * math.hypot(*location.tolist()[0])
    else:
        location = x.new_zeros(1, p)
    radii = torch.linalg.vector_norm(centred, dim=2, keepdim=True)
    low, high = torch.aminmax(radii)
    if not (shortest < low.item() and high.item() < _LONGEST):
        return None

    squares = radii.mul_(radii)
    ridge = auto_ridge(n, p) if recipe.ridge is None else recipe.ridge
    if recipe.ridge is None and recipe.training:
        signs = tiled.gram(centred, squares.reciprocal())
        ridge = training_ridge(signs, x.new_full((1, 1), n)).item()
    solved = _solve(centred, squares, alpha, ridge, control)
    if solved is None:
        return None
    scatter, distances, n_iter = solved
    middle = distances.median().item(), -distances.neg().median().item()
    scale = sum(middle) / 2 / chi_square.quantile(0.5, p)
    least, most = scale_range(control.dtype)
    if not least < scale < most:
        return None
    return OrdinaryFit(location, scatter, scale, ridge, n_iter, centred, squares, distances, middle)


def _solve(
    rows: Tensor, squares: Tensor, alpha: float, ridge: float, control: Control
) -> tuple[Tensor, Tensor, int] | None:
    """The iteration of ``equation``, with ``rows / |rows|`` for its directions."""
    _, n, p = rows.shape
    eye, stretch = identity(rows), 1 / (1 - min((1 - alpha) * p / n, MOST_LEVERAGE))
    inverse_squares = squares.double().reciprocal()
    budget, offset = inverse_squares * ((1 - ridge) * p), inverse_squares.new_full((), alpha)

    def step(state: Tensor, dtype: torch.dtype, rows: Tensor) -> Step:
        coefficients = state.mT.softmax(2).mT.mul_(budget)  # the last axis is vectorised
        scatter = tiled.gram(rows, cast(coefficients, dtype))
        if ridge:
            scatter.add_(eye, alpha=ridge)
        factor, failure = tiled.inverse_factor(scatter, cast(eye, dtype))
        distances = tiled.squared_norms(rows, factor)
        excess = offset.addcmul(inverse_squares, distances, value=1 - alpha).log_().add_(state)
        image = state.sub(excess.sub_(excess.sum(), alpha=1 / n), alpha=stretch)
        return Step(image.add_(failure, alpha=1e300), (scatter, distances, factor))

    start, policy = torch.zeros_like(budget), Policy(control.tol, control.max_iter)
    solution = iterate(step, start, [rows], [], policy, [n**0.5])
    scatter, distances, factor = solution.extras
    if solution.residuals[0] > control.tol or is_singular(scatter, factor, [ridge])[0]:
        return None
    return symmetric(scatter), distances, solution.n_iter[0]
