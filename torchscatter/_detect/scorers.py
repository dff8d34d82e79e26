"""The fitted parameters of the two models, and the score that each gives a row.

``docs/detector.md`` has the equations. Rows are scaled, finite and ``(n, p)``.
"""

from typing import NamedTuple

from torch import Tensor

from .._math.matmul import matmul
from .._math.products import dot
from .gaussians import Gaussians, squared_distances
from .options import ModelName

_SHORTLIST = 10  # So many nearest classes use their own axes. More change no benchmark.
_BACKGROUND_POWER = 0.7  # From 0.5 to 1 do alike on pretrained features.
_BACKGROUND_RANGE = 4.0  # Known rows keep within this factor of the mean background distance.
_MAX_GARBAGE_FACTOR = 100.0  # It keeps the score of an exact repeat of garbage finite.


class TableScorer(NamedTuple):
    """A row's score is its least squared distance from a class, plus that class's log volume."""

    gaussians: Gaussians

    @property
    def name(self) -> ModelName:
        """The name by which a user chooses this model."""
        return "table"

    @property
    def row_width(self) -> int:
        """How many numbers it takes to score a row."""
        p, classes, rank = self.gaussians.axes.shape
        return p + rank * classes + classes

    def by_class(self, rows: Tensor, missing: Tensor | None = None) -> Tensor:
        """``(n, k)``: how far each row lies from each class."""
        if missing is None:
            return self.gaussians.distances(rows)
        return self.gaussians.marginal_distances(rows, missing)

    def scores(self, rows: Tensor, by_class: Tensor) -> Tensor:
        """``(n,)``, given the result of ``by_class``."""
        return by_class.amin(1)

    def shifted(self) -> "TableScorer":
        """The scorer of rows from which the location has been subtracted."""
        return TableScorer(self.gaussians.at_origin())


class Guard(NamedTuple):
    """A second distance from a row's class, which sees what the relative distance overlooks."""

    projection: Tensor  # (p, width): applies to rows less ``Gaussians.location``
    centres: Tensor  # (k, width): the projected means of the classes
    hinge: Tensor  # (2,): the distance from which the score rises, and the slope of that rise

    def distances(self, centred: Tensor, classes: Tensor) -> Tensor:
        """``(n,)``: the squared distance of each row from its class."""
        residuals = matmul(centred, self.projection) - self.centres[classes]
        return dot(residuals, residuals)

    def penalties(self, distances: Tensor) -> Tensor:
        """``(n,)``: what these distances add to the score."""
        return self.hinge[1] * (distances - self.hinge[0]).clamp_min(0)


class Garbage(NamedTuple):
    """Tight groups of fitted rows whose labels are spread over the classes."""

    centres: Tensor  # (groups, p)
    reach: Tensor  # (groups,): the squared distance within which a row belongs to each

    def factors(self, rows: Tensor) -> Tensor:
        """``(n,)``: 1 for a row out of reach of every group, and more the nearer it is to one."""
        nearest = (squared_distances(rows, self.centres) / self.reach).amin(1)
        return 1 / nearest.clamp(1 / _MAX_GARBAGE_FACTOR, 1)


class EmbeddingScorer(NamedTuple):
    """A row's score is its distance from the nearest class, relative to that from all rows.

    The ratio follows Ren et al. (2021). It tells unseen classes well, but overlooks some rows that
    are plainly wrong, so the guards and the garbage groups may raise it.
    """

    gaussians: Gaussians
    background: Tensor | None  # (p, p): whitens all rows to a mean square of 1; None for one class
    guards: tuple[Guard, ...] = ()
    garbage: Garbage | None = None

    @property
    def name(self) -> ModelName:
        """The name by which a user chooses this model."""
        return "embedding"

    @property
    def row_width(self) -> int:
        """How many numbers it takes to score a row."""
        p, classes, rank = self.gaussians.axes.shape
        return p + rank * _SHORTLIST + classes

    def by_class(self, rows: Tensor, missing: Tensor | None = None) -> Tensor:
        """``(n, k)``: the relative distance from each class. No value may be missing."""
        squares = self.gaussians.distances(rows, _SHORTLIST)
        if self.background is None:
            return squares
        white = matmul(rows - self.gaussians.location, self.background)
        # The bounds keep a far row from earning ever more credit.
        overall = dot(white, white).unsqueeze(1).clamp(1 / _BACKGROUND_RANGE, _BACKGROUND_RANGE)
        return squares * overall**-_BACKGROUND_POWER

    def guard_distances(self, rows: Tensor, nearest: Tensor) -> list[Tensor]:
        """``(n,)`` for each guard, given the nearest class of each row."""
        centred = rows - self.gaussians.location
        return [guard.distances(centred, nearest) for guard in self.guards]

    def garbage_factors(self, rows: Tensor) -> Tensor:
        """``(n,)``: what each score is multiplied by."""
        return rows.new_ones(rows.shape[0]) if self.garbage is None else self.garbage.factors(rows)

    def combine(self, relative: Tensor, guard_distances: list[Tensor], factors: Tensor) -> Tensor:
        """``(n,)``: the score, from its parts."""
        scores = relative
        for guard, distances in zip(self.guards, guard_distances, strict=True):
            scores = scores + guard.penalties(distances)
        return scores * factors

    def scores(self, rows: Tensor, by_class: Tensor) -> Tensor:
        """``(n,)``, given the result of ``by_class``."""
        guard_distances = self.guard_distances(rows, by_class.argmin(1))
        return self.combine(by_class.amin(1), guard_distances, self.garbage_factors(rows))

    def shifted(self) -> "EmbeddingScorer":
        """The scorer of rows from which the location has been subtracted."""
        garbage = self.garbage
        if garbage is not None:
            garbage = garbage._replace(centres=garbage.centres - self.gaussians.location)
        return self._replace(gaussians=self.gaussians.at_origin(), garbage=garbage)


Scorer = TableScorer | EmbeddingScorer
