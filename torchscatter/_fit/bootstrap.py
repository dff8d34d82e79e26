"""The paper's bootstrap estimate of the precision shrinkage coefficient."""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from .._math import tiled
from .._math.products import identity, trace
from .._math.roots import inverse
from .._runtime import ranks
from .._runtime.operators import operator
from .._solve import compiled
from .ridge import constants as ridge_constants
from .sample import Sample
from .sample_weights import kish_size, weight_sums

_REPLICATES = 25
_DRAWS_AT_ONCE = 2**22
_ROUNDING = 1e-12  # An eigenvalue under this, beside a mean of 1, is zero in float64.
# Under this many times the least ridge, the ridge hides a fifth of a direction's sampling noise.
_HIDDEN_BY_RIDGE = 10


def coupon_draws(n: int, distinct: int | None = None) -> float:
    """The expected number of draws from ``n`` rows that meets ``distinct``, or 97.5%."""
    distinct = math.ceil(39 * n / 40) if distinct is None else distinct
    return n * float(special.digamma(n + 1) - special.digamma(n - distinct + 1))


def automatic_alpha(sample: Sample, ridge: Tensor, seed: Tensor, group: str | None) -> Tensor:
    """The ``alpha`` that brings a shrunk, resampled precision nearest to the pilot's.

    The pilot is the inverse spatial sign covariance. Where a resample cannot be inverted,
    as with no more rows than features, the formula's limit is 1. Fits with equally many
    rows and the same seed share their resamples, so a batch equals its separate fits.
    Rows are drawn with equal chances, and keep their weights.
    """
    if sample.sample_weight is None:
        return bootstrap_alpha(sample.directions, sample.off_centre, ridge, seed, group)
    weights = sample.weighted(sample.off_centre)
    return weighted_bootstrap_alpha(sample.directions, weights, ridge, seed, group)


def _fake(directions: Tensor, *_: object) -> Tensor:
    return directions.new_empty(directions.shape[0], 1)


@operator("bootstrap_alpha", _fake)
def bootstrap_alpha(
    directions: Tensor, present: Tensor, ridge: Tensor, seed: Tensor, group: str | None
) -> Tensor:
    """``automatic_alpha`` for the rows that are marked present."""
    return _bootstrap(directions, present.double(), ridge, seed, group)


@operator("weighted_bootstrap_alpha", _fake)
def weighted_bootstrap_alpha(
    directions: Tensor, weights: Tensor, ridge: Tensor, seed: Tensor, group: str | None
) -> Tensor:
    """``automatic_alpha`` for the rows of positive weight."""
    return _bootstrap(directions, weights.double(), ridge, seed, group)


def _bootstrap(
    directions: Tensor, weights: Tensor, ridge: Tensor, seed: Tensor, group: str | None
) -> Tensor:
    b, n, p = directions.shape
    present = weights > 0
    rank, n_ranks = ranks.position(group)
    counts = present.new_zeros(n_ranks, b, dtype=torch.int64)
    counts[rank] = present.sum(-1)
    counts = ranks.reduce(counts, group)
    # Each present row's index among those of all ranks.
    indices = (present.cumsum(-1) - 1 + counts[:rank].sum(0).unsqueeze(-1)).clamp_min(0)
    total, squares = ranks.sum_together(group, *weight_sums(weights))
    size = kish_size(total, squares)

    alpha = directions.new_ones(b, 1)
    keys = torch.stack([counts.sum(0), ranks.reduce(seed[:, 0], group, "MIN")], 1)
    chunk = b if group else max(1, tiled.tile_size(directions) // max(1, n * p))
    for count, first_seed in sorted(set(map(tuple, keys.tolist()))):
        if count <= p or p == 1:
            continue
        (alike,) = ((keys[:, 0] == count) & (keys[:, 1] == first_seed)).nonzero(as_tuple=True)
        for fits in alike.split(chunk):
            resampled = _Resampled(
                rows=directions[fits].double(),
                shares=weights[fits] / total[fits],
                indices=indices[fits],
                ridge=ridge[fits].double(),
            )
            found = _within_span(resampled, size[fits], count, first_seed, group)
            alpha[fits] = found.to(alpha.dtype)
    return alpha.where(size > p, 1)


class _Resampled(NamedTuple):
    """Fits that share their resamples."""

    rows: Tensor  # (b, n, p): the directions
    shares: Tensor  # (b, n): the weights, which sum to 1 over all ranks
    indices: Tensor  # (b, n): where each row is in a resample's counts
    ridge: Tensor  # (b, 1)


def _within_span(
    fits: _Resampled, size: Tensor, count: int, seed: int, group: str | None
) -> Tensor:
    """``_plug_in``, in the subspace that the rows span.

    Off that subspace every resample has the same huge precision, one over the ridge. The formula
    would take that for a precise estimate which must not be shrunk, and give zero.
    """
    p = fits.rows.shape[-1]
    signs = ranks.reduce(tiled.gram(fits.rows, (p * fits.shares).unsqueeze(-1)), group)
    floor = _HIDDEN_BY_RIDGE * fits.ridge.clamp_max(ridge_constants(p)["least_ridge"])
    by_chance = (1 - (p / size).sqrt()).clamp_min(0).square()  # the Marchenko-Pastur edge
    cutoff = (floor * by_chance).clamp_min(_ROUNDING).nan_to_num(0)
    # A Cholesky factor tells whether any eigenvalue is under the cutoff, for less than eigh costs.
    lowered = signs - cutoff.unsqueeze(-1) * identity(signs)
    dependent = torch.linalg.cholesky_ex(lowered).info.nonzero()[:, 0].tolist()
    alpha = torch.ones_like(fits.ridge)
    if len(dependent) < len(alpha):
        alpha = _plug_in(fits, count, seed, group)
    for fit in dependent:
        variances, axes = torch.linalg.eigh(signs[fit])
        span = axes[:, variances > cutoff[fit]]
        one = _Resampled._make(field[fit : fit + 1] for field in fits)
        one = one._replace(rows=one.rows @ span)
        alpha[fit] = _plug_in(one, count, seed, group)[0] if span.shape[1] > 1 else 1
    return alpha


def _plug_in(fits: _Resampled, count: int, seed: int, group: str | None) -> Tensor:
    rows = fits.rows
    b, _, p = rows.shape

    def add_precision(weights: Tensor, total: Tensor, squares: Tensor) -> None:
        if compiled.serves(rows, group):
            return compiled.add_precision(rows, weights, fits.ridge, total, squares)
        pooled = ranks.reduce(tiled.gram(rows, weights.unsqueeze(-1)), group)
        precision = inverse(pooled.lerp(identity(rows), fits.ridge.unsqueeze(-1)))
        total += precision
        squares += precision.square().sum((1, 2)).unsqueeze(-1)

    pilot = rows.new_zeros(b, p, p)
    pilot_square = rows.new_zeros(b, 1)
    add_precision(p * fits.shares, pilot, pilot_square)
    distances = tiled.quadratic(rows, pilot).squeeze(-1)
    weights = count * fits.shares * p / distances.where(distances > 0, math.inf)
    weights = weights.where(pilot_square.isfinite(), math.nan)  # The pilot may be singular.

    generator = torch.Generator("cpu").manual_seed(seed)
    draws = round(coupon_draws(count))
    mean = torch.zeros_like(pilot)
    mean_square = torch.zeros_like(pilot_square)
    for _ in range(_REPLICATES):
        drawn = _resample(count, draws, generator).to(rows.device)
        add_precision(weights * drawn[fits.indices], mean, mean_square)
    mean /= _REPLICATES
    mean_square /= _REPLICATES

    overlap = (mean * pilot).sum((1, 2)).unsqueeze(-1)
    gain = trace(pilot) - trace(mean) - overlap + mean_square
    distance_from_identity = p - 2 * trace(mean) + mean_square
    return (gain / distance_from_identity).nan_to_num(1.0, 1.0, 1.0).clamp(0, 1)


def _resample(count: int, draws: int, generator: torch.Generator) -> Tensor:
    """Each row's share of the draws. Drawn on the host, so every device gets the same."""
    hits = torch.zeros(count, dtype=torch.float64, device="cpu")
    for first in range(0, draws, _DRAWS_AT_ONCE):
        size = min(_DRAWS_AT_ONCE, draws - first)
        picks = torch.randint(count, (size,), generator=generator, device="cpu")
        hits += picks.bincount(minlength=count)
    return hits / draws
