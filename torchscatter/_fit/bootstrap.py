"""The paper's bootstrap estimate of the precision shrinkage coefficient."""

import math

import torch
from scipy import special
from torch import Tensor

from .._math import tiled
from .._math.products import identity, trace
from .._math.roots import inverse
from .._runtime import ranks
from .._runtime.operators import operator
from .._solve import compiled

_REPLICATES = 25
_DRAWS_AT_ONCE = 2**22


def coupon_draws(n: int, distinct: int | None = None) -> float:
    """The expected number of draws from ``n`` rows that meets ``distinct``, or 97.5%."""
    distinct = math.ceil(39 * n / 40) if distinct is None else distinct
    return n * float(special.digamma(n + 1) - special.digamma(n - distinct + 1))


@operator("bootstrap_alpha", lambda directions, *_: directions.new_empty(len(directions), 1))
def bootstrap_alpha(
    directions: Tensor, present: Tensor, ridge: Tensor, seed: Tensor, group: str | None
) -> Tensor:
    """The ``alpha`` that brings a shrunk, resampled precision nearest to the pilot's.

    The pilot is the inverse spatial sign covariance. Where a resample cannot be inverted,
    as with no more rows than features, the formula's limit is 1. Fits with equally many
    rows and the same seed share their resamples, so a batch equals its separate fits.
    """
    b, n, p = directions.shape
    rank, size = ranks.position(group)
    counts = present.new_zeros(size, b, dtype=torch.int64)
    counts[rank] = present.sum(-1)
    counts = ranks.reduce(counts, group)
    places = present.cumsum(-1) - 1 + counts[:rank].sum(0).unsqueeze(-1)

    alpha = directions.new_ones(b, 1)
    keys = torch.stack([counts.sum(0), ranks.reduce(seed[:, 0], group, "MIN")], 1)
    chunk = b if group else max(1, tiled.tile_size(directions) // max(1, n * p))
    for count, first_seed in sorted(set(map(tuple, keys.tolist()))):
        if count <= p or p == 1:
            continue
        (alike,) = ((keys[:, 0] == count) & (keys[:, 1] == first_seed)).nonzero(as_tuple=True)
        for fits in alike.split(chunk):
            rows = directions[fits].double()
            found = _plug_in(rows, places[fits], count, ridge[fits], first_seed, group)
            alpha[fits] = found.to(alpha.dtype)
    return alpha


def _plug_in(
    rows: Tensor, places: Tensor, count: int, ridge: Tensor, seed: int, group: str | None
) -> Tensor:
    (b, _, p), ridge = rows.shape, ridge.double()

    def add_precision(weights: Tensor, total: Tensor, squares: Tensor) -> None:
        if compiled.serves(rows, group):
            return compiled.add_precision(rows, weights, ridge, total, squares)
        pooled = ranks.reduce(tiled.gram(rows, weights.unsqueeze(-1)), group)
        precision = inverse(pooled.lerp(identity(rows), ridge.unsqueeze(-1)))
        total += precision
        squares += precision.square().sum((1, 2)).unsqueeze(-1)

    (pilot, mean), (pilot_square, mean_square) = rows.new_zeros(2, b, p, p), rows.new_zeros(2, b, 1)
    add_precision(torch.full_like(rows[..., 0], p / count), pilot, pilot_square)
    distances = tiled.quadratic(rows, pilot).squeeze(-1)
    weights = p / distances.where(distances > 0, math.inf) + 0 * pilot_square  # NaN if singular

    generator = torch.Generator("cpu").manual_seed(seed)
    draws, places = round(coupon_draws(count)), places.clamp_min(0)
    for _ in range(_REPLICATES):
        shares = _resample(count, draws, generator).to(rows.device)
        add_precision(weights * shares[places], mean, mean_square)
    mean, mean_square = mean / _REPLICATES, mean_square / _REPLICATES

    overlap = (mean * pilot).sum((1, 2)).unsqueeze(-1)
    alpha = (trace(pilot) - trace(mean) - overlap + mean_square) / (
        p - 2 * trace(mean) + mean_square
    )
    return alpha.nan_to_num(1.0, 1.0, 1.0).clamp(0, 1)


def _resample(count: int, draws: int, generator: torch.Generator) -> Tensor:
    """Each row's share of the draws. Drawn on the host, so every device gets the same."""
    hits = torch.zeros(count, dtype=torch.float64, device="cpu")
    for first in range(0, draws, _DRAWS_AT_ONCE):
        size = min(_DRAWS_AT_ONCE, draws - first)
        picks = torch.randint(count, (size,), generator=generator, device="cpu")
        hits += picks.bincount(minlength=count)
    return hits / draws
