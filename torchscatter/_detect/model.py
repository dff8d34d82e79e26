"""What a fitted detector holds, and the results that follow from it."""

from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from .._tables.labels import Label
from .._tables.units import Units
from .drift import Tally
from .gaussians import Gaussians
from .labelling import Classifier
from .null import Null
from .scorers import Scorer


class Model(NamedTuple):
    """Its methods take ``(n, p)`` rows in float64 that are finite, even in ``missing`` cells."""

    units: Units
    scorer: Scorer
    null: Null
    classifier: Classifier | None = None  # None without labels, and for tables of format 3 or less
    tally: Tally | None = None  # of the calibration rows; None up to format 3
    columns: tuple[Hashable, ...] | None = None  # the names of the features
    classes: tuple[Label, ...] | None = None

    @property
    def gaussians(self) -> Gaussians:
        """Those of the classes."""
        return self.scorer.gaussians

    @property
    def takes_missing(self) -> bool:
        """Whether a row can be scored on a part of its cells."""
        return self.units.length is None and self.scorer.name == "table"

    def scores(self, rows: Tensor, missing: Tensor | None) -> Tensor:
        """``(n,)``: higher is more unusual."""
        return self.scores_and_distances(rows, missing)[0]

    def scores_and_distances(self, rows: Tensor, missing: Tensor | None) -> tuple[Tensor, Tensor]:
        """The scores, and the ``(n, k)`` distances from the classes."""
        scaled, lengths = self.units.apply(rows)
        by_class = self.scorer.by_class(scaled, missing)
        scores = self.scorer.scores(scaled, by_class)
        return scores if lengths is None else scores + lengths.square(), by_class

    def comparable(self, rows: Tensor, missing: Tensor | None) -> Tensor:
        """The scores that complete rows would need, to be as rare."""
        return self.null.comparable(self.scores(rows, missing), missing)

    def p_values(self, rows: Tensor, missing: Tensor | None) -> Tensor:
        """``(n,)``: the chance that a clean row with the same cells scores as high."""
        return self.null.p_values(self.comparable(rows, missing))

    def costs(self, rows: Tensor, missing: Tensor | None) -> Tensor:
        """``(n, k)``: how badly each class suits each row, as a label."""
        scaled = self.units.apply(rows)[0]
        by_class = self.scorer.by_class(scaled, missing)
        if self.classifier is None:
            return by_class
        if missing is not None:
            scaled = self.gaussians.fill(scaled, missing, by_class.argmin(1))
        return self.classifier.costs(scaled, by_class)

    def explain(self, rows: Tensor, missing: Tensor | None) -> Tensor:
        """``(n, p)``: each cell's standardised residual, under the class nearest to its row."""
        scaled = self.units.apply(rows)[0]
        nearest = self.scorer.by_class(scaled, missing).argmin(1)
        return self.gaussians.residuals(scaled, missing, nearest)

    def covariance(self) -> Tensor:
        """``(p, p)``, in the units of the rows."""
        scales = self.units.unit.diag()
        root = torch.linalg.solve_triangular(self.gaussians.whitener, scales, upper=True)
        return root.mT @ root

    def centred(self) -> "Model":
        """The same model with its location moved into the units, which is how it is stored."""
        shift = self.gaussians.location
        units = self.units._replace(pivot=self.units.pivot + self.units.unit * shift)
        classifier = None if self.classifier is None else self.classifier.shifted(shift)
        return self._replace(units=units, scorer=self.scorer.shifted(), classifier=classifier)
