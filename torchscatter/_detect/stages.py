"""What a model must be able to do, and what its stages hand to each other."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit.pooled import Moments
from .._math.scaled_f import ScaledF
from .categories import CategoryFloor
from .data import Data
from .garbage import Groups
from .labelling import Evidence
from .moments import Regularisation, discriminant
from .scorers import Scorer


class Selection(NamedTuple):
    """The rows that a fit may use, and what else was found on the way."""

    kept: Tensor  # (n,): the clean rows
    for_labels: Tensor  # (n,): the rows from which the linear discriminant is fitted
    distances: Tensor | None = None  # (n,): for one ellipsoid, the distances that chose the rows
    groups: Groups | None = None  # for an embedding, the groups of garbage


class LinearFit(NamedTuple):
    """What the linear discriminant of the labels is made from."""

    moments: Moments  # of ``Selection.for_labels``
    regularisation: Regularisation

    def discriminant(self) -> Tensor:
        """``(p + 1, k)``: its weights and biases."""
        return discriminant(self.moments, self.regularisation)


class Fit(NamedTuple):
    """A scorer, with what it takes to fit it again without some rows."""

    data: Data
    selection: Selection
    moments: Moments  # of the kept rows
    regularisation: Regularisation
    scorer: Scorer
    linear: LinearFit | None  # None unless there are at least two labels
    category_floor: CategoryFloor | None = None


class HeldOut(NamedTuple):
    """The score of each tested row, from a fit without it and its near-duplicates."""

    scores: Tensor
    distances: Tensor  # like the scores, but no wide class or rare category stands out
    theory: ScaledF  # of a Gaussian row's distance
    evidence: Evidence | None  # about the labels
    scorer: Scorer  # of the whole fit, with whatever had to be measured on held-out rows

    def take(self, indices: Tensor) -> "HeldOut":
        """The results of some of the tested rows."""
        return self._replace(
            scores=self.scores[indices],
            distances=self.distances[indices],
            evidence=None if self.evidence is None else self.evidence.take(indices),
        )


class Method(NamedTuple):
    """One of the detector's models. Its scorer does the scoring."""

    dtype: torch.dtype  # in which the rows are read
    select: Callable[[Data], Selection]
    fit: Callable[[Data, Selection], Fit]
    held_out: Callable[[Fit, Tensor, int], HeldOut]  # of the tested rows, in so many folds
    distance_shift: float  # for ``labelling.fit_blend``
