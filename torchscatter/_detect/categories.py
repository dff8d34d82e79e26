"""Keep a rare category from looking like a gross outlier.

A Gaussian gives a category of frequency ``q`` a squared distance of ``1 / q``, where its surprise
is of the order ``log(1 / q)``. A few rare levels would then fill the tail of the clean scores, and
hide every real outlier below them. So the columns that mostly take one value get a floor under
their covariance. It is a matrix, since a rare direction need not be a column: in a one-hot group,
the sum of the common levels is one. Exact constraints, such as that one level is set, stay exact
unless the sample shows that new levels keep turning up.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit.ties import find_ties
from .._math.quantiles import quantile
from .data import Data

# A category costs about this times log(1 / q). At 2 it would be the deviance. At 4, columns whose
# second value has over a tenth of the rows are left as they are.
_COST = 4.0
_WINSOR = 5.0  # Beyond so many usual steps a departure counts no further, as in ``Ties``.
_SCARCE = 5  # So few departures do not show how large the next one will be.
_OTHER_UNITS = 100  # A column whose step is so many times smaller than usual has other units.
_ALONE = 0.9  # With this leverage, a row has a direction almost to itself.
_NOVELTY = 0.005  # Constraints are not trusted if they would flag a larger share of new rows.
_RANK_TOLERANCE = 1e-9  # A direction with this share of the largest variance is a constraint.


class CategoryFloor(NamedTuple):
    """The least covariance of the ``m`` columns that mostly take one value."""

    columns: Tensor  # (m,)
    steps: Tensor  # (m,): the usual size of a departure from that value
    covariance: Tensor  # (m, m), in steps
    rests_on_few: bool  # whether over 1% of the rows are in columns that only a handful depart in

    def lift(self, covariance: Tensor) -> Tensor:
        """``(p, p)``: raised to the floor, only in the directions where it lies below."""
        block = covariance[self.columns][:, self.columns] / torch.outer(self.steps, self.steps)
        values, vectors = torch.linalg.eigh(self.covariance - block)
        return self._added(covariance, vectors * values.clamp_min(0) @ vectors.T)

    def add(self, covariance: Tensor) -> Tensor:
        """``(p, p)``: with the whole floor added."""
        return self._added(covariance, self.covariance)

    def _added(self, covariance: Tensor, block: Tensor) -> Tensor:
        result = covariance.clone()
        result[self.columns.unsqueeze(1), self.columns] += block * torch.outer(*[self.steps] * 2)
        return result


def category_floor(data: Data, indices: Tensor) -> CategoryFloor | None:
    """The floor for these random rows, or ``None`` if no column mostly takes one value."""
    if not (data.ties.share >= 0.5).any():
        return None
    rows = data.read(indices[: data.sample_size])[0]
    ties = find_ties(rows[None], torch.ones_like(rows[None, :, 0], dtype=torch.bool), None)
    is_tied = ties.share[0] >= 0.5
    if not is_tied.any():
        return None
    departures = rows - quantile(rows.T, 0.5, None).T
    # A constant column may be a level that was never seen, and one or two small activations say
    # little of the next. Such a column takes the others' usual step, unless it has other units.
    counts = (departures.nan_to_num(0) != 0).sum(0)
    columns = (is_tied | (counts == 0)).nonzero()[:, 0]
    own_steps = ties.step[0].where(is_tied, 0)
    usual_steps = (own_steps * data.units.unit)[is_tied].median() / data.units.unit
    borrows = (counts <= _SCARCE) & (own_steps < usual_steps / 2)
    borrows &= (counts == 0) | (own_steps > usual_steps / _OTHER_UNITS)
    steps = usual_steps.where(borrows, own_steps)[columns]
    departures = (departures[:, columns] / steps).clamp(-_WINSOR, _WINSOR)
    # A filled value would break the constraints, so complete rows are used where there are enough.
    complete = ~departures.isnan().any(1)
    if complete.sum() > 2 * len(columns):
        departures = departures[complete]
    centred = (departures - departures.nanmean(0)).nan_to_num(0)

    values, vectors = torch.linalg.eigh(centred.T @ centred / len(centred))
    varies = values > _RANK_TOLERANCE * values[-1]
    deviations = values[varies].sqrt()
    white = centred @ (vectors[:, varies] / deviations)
    # Along a rare category, this matrix of fourth moments has an eigenvalue of about 1 / q, plus
    # the squared length that its rows have in all other directions (Cardoso, 1989).
    lengths = white.square().sum(1)
    kurtoses, axes = torch.linalg.eigh((white.T * lengths) @ white / len(white))
    rarities = (kurtoses - lengths.median()).clamp_min(torch.e)
    # Half the variance of all rows is kept in any case, for a category that the selection dropped.
    floors = (rarities / (_COST * rarities.log())).clamp_min(0.5)
    root = (vectors[:, varies] * deviations) @ (axes * floors.sqrt())
    floor = root @ root.T

    rarest = 1 / (_COST * math.log(len(lengths)))
    floor += rarest * (borrows & is_tied)[columns].double().diag()

    # A row with a direction to itself would have broken a constraint, had it been new. The share
    # of such rows estimates how many new ones will (Good, 1953).
    if (lengths > _ALONE * len(lengths)).double().mean() > _NOVELTY:
        constraints = vectors[:, ~varies]
        floor += rarest * constraints @ constraints.T
    scarce_rows = counts[is_tied & (counts <= _SCARCE)].sum()
    return CategoryFloor(columns, steps, floor, bool(scarce_rows > 2 * _NOVELTY * len(rows)))
