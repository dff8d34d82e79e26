"""Two-sample tests of a batch against the calibration rows.

Under the null hypothesis the two samples are exchangeable, whatever their distribution. Every
statistic depends only on how many of the batch's rows fall into each of some bins. So a random
permutation of the two samples is one multivariate hypergeometric draw, whatever their sizes.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

_DRAWS = 9999  # These permutations resolve a p-value of 1% to a tenth of itself.
_LEAST_DRAWS = 1999
_MAX_COUNTS = 300_000  # With many classes there are fewer draws, to bound the time.
_TAIL = 0.2  # Only this top share of all scores counts toward "outliers".
_TAIL_BINS = 24  # They are evenly spaced in the log of the rank.
_BULK_BINS = 16  # They are evenly spaced in the rank.


class Drift(NamedTuple):
    """The result of ``OutlierDetector.drift``. A small p-value means that something changed.

    Attributes:
        p_value: For any change: the least of the parts times their number, and at most 1.
        parts: A p-value for each kind of change. ``"outliers"``: the batch has more high scores.
            ``"bulk"``: its ordinary rows have moved, in score or along a column. ``"classes"``:
            it has another mix of classes or modes, if the detector has any.
    """

    p_value: float
    parts: dict[str, float]


class Tally(NamedTuple):
    """Counts of some rows, in float64."""

    classes: Tensor  # (k,): how many lie nearest to each class
    above: Tensor  # (p,): in each column, how many lie above the mean of their nearest class
    observed: Tensor  # (p,): how many have a value in each column

    @classmethod
    def of(cls, rows: Tensor, missing: Tensor | None, nearest: Tensor, means: Tensor) -> "Tally":
        """Count scaled rows, given the nearest class of each and the ``(k, p)`` class means."""
        observed = torch.ones_like(rows, dtype=torch.bool) if missing is None else ~missing
        return cls(
            classes=nearest[observed.any(1)].bincount(minlength=len(means)).double(),
            above=((rows > means[nearest]) & observed).sum(0).double(),
            observed=observed.sum(0).double(),
        )

    def plus(self, other: "Tally") -> "Tally":
        """The counts of both sets of rows."""
        return Tally(*(own + theirs for own, theirs in zip(self, other, strict=True)))


def compare(
    reference: Tensor, reference_tally: Tally | None, batch: Tensor, batch_tally: Tally
) -> Drift:
    """Test a batch's scores and counts against those of the calibration rows.

    A calibration of format 3 or less has no tally, and only its scores are compared.
    """
    generator = np.random.default_rng(0)  # The same batch always gets the same answer.
    outliers, bulk = _compare_scores(reference.cpu().numpy(), batch.cpu().numpy(), generator)
    parts = {"outliers": outliers, "bulk": bulk}
    if reference_tally is not None:
        before, after = (
            Tally(*(counts.long().cpu() for counts in tally))
            for tally in (reference_tally, batch_tally)
        )
        parts["bulk"] = _bonferroni([bulk, _compare_columns(before, after)])
        if len(before.classes) > 1:
            parts["classes"] = _compare_mix(
                before.classes.numpy(), after.classes.numpy(), generator
            )
    return Drift(_bonferroni(parts.values()), parts)


def _bonferroni(p_values: Iterable[float]) -> float:
    """A valid p-value for the hypothesis that all of several hypotheses hold."""
    values = list(p_values)
    return float(min(1, len(values) * min(values)))


def _compare_scores(
    reference: np.ndarray, batch: np.ndarray, generator: np.random.Generator
) -> tuple[float, float]:
    """The p-values of the top ranks' weight in the batch, and of its mean rank."""
    # Equal rows must tie, though their scores differ by rounding if they came in other chunks.
    pooled = np.log1p(np.concatenate([batch, reference])).astype(np.float32)
    ranks = stats.rankdata(-pooled, method="max") / len(pooled)  # the share at or above each
    edges = np.concatenate(
        [
            np.geomspace(min(_TAIL, 1 / len(pooled)), _TAIL, _TAIL_BINS),
            np.linspace(_TAIL, 1, _BULK_BINS + 1)[1:-1],
        ]
    )
    _, bins, sizes = np.unique(edges.searchsorted(ranks), return_inverse=True, return_counts=True)
    weights = np.bincount(bins, np.log(_TAIL / ranks).clip(0)) / sizes
    centred_ranks = (sizes.cumsum() - sizes / 2) / len(pooled) - 1 / 2
    found = np.bincount(bins[: len(batch)], minlength=len(sizes))
    drawn = generator.multivariate_hypergeometric(sizes, len(batch), _DRAWS)
    return (
        _permutation_p_value(lambda counts: counts @ weights, found, drawn),
        _permutation_p_value(lambda counts: np.abs(counts @ centred_ranks), found, drawn),
    )


def _compare_columns(reference: Tally, batch: Tally) -> float:
    """Fisher's exact test of the share above the mean in each column, with Bonferroni's bound."""
    total = (reference.observed + batch.observed).numpy()
    above = (reference.above + batch.above).numpy()
    size = batch.observed.numpy()
    found = batch.above.numpy()
    counts = stats.hypergeom(total.clip(1), above, size)
    return _bonferroni(2 * np.minimum(counts.cdf(found), counts.sf(found - 1)))


def _compare_mix(reference: np.ndarray, batch: np.ndarray, generator: np.random.Generator) -> float:
    """The permutation p-value of Pearson's chi-square statistic of the class counts."""
    sizes = reference + batch
    found = batch[sizes > 0]
    sizes = sizes[sizes > 0]
    expected = sizes * found.sum() / sizes.sum()
    draws = min(_DRAWS, max(_LEAST_DRAWS, _MAX_COUNTS // len(sizes)))
    drawn = generator.multivariate_hypergeometric(sizes, found.sum(), draws)
    return _permutation_p_value(lambda counts: (counts - expected) ** 2 @ (1 / sizes), found, drawn)


def _permutation_p_value(
    statistic: Callable[[np.ndarray], np.ndarray], found: np.ndarray, drawn: np.ndarray
) -> float:
    """The share of the draws, the observed one included, whose statistic is at least as high."""
    observed = statistic(found)
    at_least = statistic(drawn) >= observed - 1e-9 * (1 + abs(observed))  # Rounding must tie.
    return float((1 + at_least.sum()) / (1 + len(drawn)))
