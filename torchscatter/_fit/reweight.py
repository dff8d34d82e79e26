"""Choose the rows that look clean, for a refit that a cluster of outliers cannot mask.

A cluster inflates the scatter along its own direction, and so hides from the robust
distance. It cannot hide from all three of that distance, plain length, and its
projection on its own direction. So the core is the rows among the nearest three quarters
in every view. Then every row that the kept rows find plausible is let back in.

Real rows have heavier tails than Gaussian theory finds plausible, and each round would drop
more. So the nearest three quarters always stay, and a tied column counts for little.

``csrc/select.h`` is the compiled form of ``Chooser``.
"""

import contextlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels import native
from .._kernels.gate import DeclinedError
from .._math import chi_square, tiled
from .._math.quantiles import quantile, quantiles
from .._runtime.convert import to_device
from .._runtime.operators import operator
from . import native_selection, starts
from .kept import Refit, as_counts, refit, shortage_of_rows
from .outlyingness import outlyingness
from .selection_constants import CORE, GAP, LEVEL, ROUNDS
from .ties import find_ties

_MOST_WIDENING = 4  # The ratio of two quantiles beyond which it tells of outliers, not of noise.


def consistency(p: int, share: float = LEVEL) -> float:
    """What the covariance of the nearest ``share`` of Gaussian rows must be multiplied by."""
    return share / chi_square.cdf(chi_square.quantile(share, p), p + 2)


def _fake(directions: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    b, n, p = directions.shape
    return (
        directions.new_empty(b, n, dtype=torch.bool),
        directions.new_empty(b, p, dtype=torch.float64),
        directions.new_empty(b, n, dtype=torch.float64),
    )


def _released_fake(directions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return _fake(directions)[0], directions.new_empty(len(directions), 3, dtype=torch.float64)


@operator("select_rows", _fake)
def select_rows(
    directions: Tensor,
    radii: Tensor,
    counted: Tensor,
    distances: Tensor,
    x: Tensor,
    find_mean: bool,
    share: float,
    search: bool,
    group: str | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The kept rows, the least deviation of each column, and the distances that decided."""
    return _select(
        directions, radii, counted, distances, x, find_mean, group, share=share, search=search
    )


@operator("select_weighted_rows", _fake)
def select_weighted_rows(
    directions: Tensor,
    radii: Tensor,
    weights: Tensor,
    distances: Tensor,
    x: Tensor,
    find_mean: bool,
    group: str | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """``select_rows`` for rows with weights, which are zero for a row that is not counted."""
    return _select(directions, radii, weights > 0, distances, x, find_mean, group, weights=weights)


def _select(
    directions: Tensor,
    radii: Tensor,
    counted: Tensor,
    distances: Tensor,
    x: Tensor,
    find_mean: bool,
    group: str | None,
    *,
    share: float = CORE,
    search: bool = False,
    weights: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    if len(directions) == 0:
        return _fake(directions)
    ties = find_ties(x, counted, group, weights)
    blur = ties.blur()
    if group is None and not search and not native.objection(x, x.shape[2]):
        centred = directions * radii.unsqueeze(2)
        with contextlib.suppress(DeclinedError):
            found = native_selection.select(
                centred,
                counted,
                jitter=blur,
                share=share,
                find_mean=find_mean,
                distances=distances,
                weights=weights,
            )
            shortage = shortage_of_rows(found.size, x.shape[2])
            return found.kept, ties.least_deviation(shortage), found.distances.double()
    chooser = Chooser(directions, radii, counted, find_mean, group, blur, share, weights=weights)
    kept, fit = chooser.choose(distances, search)
    return kept, ties.least_deviation(fit.shortage), fit.distances.double()


@operator("clean_rows", _released_fake)
def clean_rows(
    directions: Tensor,
    radii: Tensor,
    counted: Tensor,
    distances: Tensor,
    find_mean: bool,
    group: str | None,
) -> tuple[Tensor, Tensor]:
    """``select_rows`` by Gaussian theory alone, which graphs exported by release 0.1 call."""
    if len(directions) == 0:
        return _released_fake(directions)
    b, _, p = directions.shape
    no_ties = directions.new_zeros(b, p)
    chooser = Chooser(directions, radii, counted, find_mean, group, no_ties, CORE)
    kept, fit = chooser.regrow(chooser.core(distances), hold=False)
    size = fit.size.cpu().numpy()
    theory = fit.distribution(chooser.present & kept, LEVEL, group)
    scale = np.where(size >= 2 * p, consistency(p) * theory.hotelling(size).scale, theory.scale)
    return kept, to_device(np.hstack(theory._replace(scale=scale)), directions)


def choose_centred(
    centred: Tensor,
    counted: Tensor,
    *,
    distances: Tensor,
    blur: Tensor,
    share: Tensor,
    weights: Tensor | None,
    group: str | None,
) -> tuple[Tensor, Tensor]:
    """The kept rows and the distances that decided, with a ``(b, 1)`` clean share for each fit.

    ``distances`` are the squared robust distances of the ``centred`` rows. The other arguments
    are those of ``Chooser``.
    """
    radii = tiled.norms(centred)
    divisors = radii.where(radii > 0, 1)
    of_directions = distances / divisors.square()

    kept = torch.empty_like(counted)
    held_out = torch.empty_like(distances)
    for value in share.unique().tolist():
        fits = share[:, 0] == value
        chooser = Chooser(
            directions=centred[fits].div_(divisors[fits].unsqueeze(2)),
            radii=radii[fits],
            counted=counted[fits],
            find_mean=True,
            group=group,
            blur=blur[fits],
            share=value,
            weights=None if weights is None else weights[fits],
        )
        kept[fits], fit = chooser.choose(of_directions[fits], search=False)
        held_out[fits] = fit.distances.clamp_max(torch.finfo(held_out.dtype).max).to(held_out.dtype)
    return kept, held_out


class Chooser:
    """Finds the core of each sample, and regrows it.

    Rows on the centre are always kept, but are left out of every quantile.

    Args:
        directions: ``(b, n, p)``: the rows' unit directions from their robust centre.
        radii: ``(b, n)``: their distances from it, which are zero for a row that is not counted.
        counted: ``(b, n)``: the rows that are finite and not masked.
        find_mean: Whether each refit finds its own centre.
        group: The ranks that share the rows.
        blur: ``(b, p)``: the jitter of tied columns, as a standard deviation.
        share: The share of the rows that is taken to be clean.
        copies: As in ``kept.refit``.
        weights: ``(b, n)``, or ``None``.
    """

    def __init__(
        self,
        directions: Tensor,
        radii: Tensor,
        counted: Tensor,
        find_mean: bool,
        group: str | None,
        blur: Tensor,
        share: float,
        copies: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> None:
        self.present = radii > 0
        self.on_centre = counted & ~self.present
        self.find_mean = find_mean
        self.group = group
        self.share = share
        self.copies = copies
        self.weights = None if weights is None else as_counts(weights, group)

        limits = torch.finfo(radii.dtype)
        farthest = limits.max**0.2  # The fourth power of such a length is still finite.
        self.tie = 1 + limits.eps**0.6  # Rounding must not split distances that are equal.
        self.unit = self.quantile(radii, share).nan_to_num(1.0)
        self.sizes = radii / self.unit
        self.blur = (blur / self.unit).clamp_max(farthest).square()
        self.rows = directions * self.sizes.clamp_max(farthest).unsqueeze(-1)
        self.shortest = self.near(self.sizes) & self.present | self.on_centre

    def quantile(self, values: Tensor, level: float) -> Tensor:
        """A quantile over the rows that are off the centre."""
        return quantile(values.where(self.present, math.nan), level, self.group, self.weights)

    def near(self, view: Tensor) -> Tensor:
        """Which rows are within the clean share by this measure of distance."""
        return view <= self.quantile(view, self.share) * self.tie

    def refit(self, kept: Tensor) -> Refit:
        """The Gaussian fit of these rows."""
        return refit(
            self.rows, kept, self.blur, self.find_mean, self.group, self.copies, self.weights
        )

    def choose(self, distances: Tensor, search: bool) -> tuple[Tensor, Refit]:
        """The kept rows and their fit. ``search`` tries many cores if one sample is tiny."""
        kept, fit = self.regrow(self.core(distances))
        _, n, p = self.rows.shape
        if not (search and starts.is_tiny(n, p)):
            return kept, fit
        core, held_out = starts.tightest_core(self.rows[0], kept[0], self.blur[0], self.share)
        if self.refit(core[None]).rank > 0:  # The tightest rows may be copies of one.
            kept = core[None]
        if starts.is_handful(n, p):
            return kept, fit._replace(distances=held_out[None])
        return self.regrow(kept)

    def core(self, distances: Tensor) -> Tensor:
        """The rows that are near in every view, given the robust distances of their directions."""
        kept = self.shortest & self.near(self.sizes * distances.sqrt()) | self.on_centre
        fit = self.refit(kept)
        white = (self.rows - fit.mean) @ fit.factor
        plain, sharp = outlyingness(white, self.present, kept, self.weights, self.group)
        in_no_cluster = self.near(sharp) | (sharp < GAP)
        return kept & self.near(plain) & in_no_cluster | self.on_centre

    def regrow(self, kept: Tensor, hold: bool = True) -> tuple[Tensor, Refit]:
        """Let plausible rows in and others out. ``hold`` keeps the clean share at least."""
        kept, fit = self._refit_with_spread(kept)
        for round_ in range(ROUNDS):
            # The core is a biased sample of distances. Later sets lack only the far tail.
            seen = self.present if round_ == 0 else self.present & kept
            coverage = 1 if round_ == 0 else LEVEL
            theory = fit.distribution(seen, coverage, self.group, self.weights)
            cutoff = to_device(theory.quantile(LEVEL), self.rows)
            if hold:
                cutoff = cutoff.fmax(self._least_cutoff(fit))
            plausible = (fit.distances <= cutoff) & self.present | self.on_centre
            kept, fit = self._refit_with_spread(plausible)
        return kept, fit

    def _refit_with_spread(self, kept: Tensor) -> tuple[Tensor, Refit]:
        """Fit the kept rows, or the shortest ones where the kept ones coincide."""
        fit = self.refit(kept)
        if (fit.rank == 0).any():
            kept = kept.where(fit.rank > 0, self.shortest)
            fit = self.refit(kept)
        return kept, fit

    def _least_cutoff(self, fit: Refit) -> Tensor:
        """The clean share's quantile; further where rows are few, as each adds a direction."""
        observed = fit.distances.where(self.present, math.nan)
        levels = [self.share / 1.5, self.share]  # The first is the median, for the usual share.
        middle, upper = quantiles(observed, levels, self.group, self.weights).split(1, -1)
        widening = (upper / middle).clamp_max(_MOST_WIDENING) ** (fit.shortage / 2)
        return upper * self.tie * widening
