"""What a fitted detector holds, and the scores that follow from it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._fit import transform
from .._runtime import compat
from . import null


class Model(NamedTuple):
    """Each field is a key of the state dict. One that a fit does not need is empty."""

    location: Tensor  # (p,), in the units of the rows
    unit: Tensor  # (p,): what each column is divided by
    whitener: Tensor  # (p, p), upper triangular: for the divided rows
    law: Tensor  # (3,): a Gaussian row's score is ``law[0] * F(law[1], law[2])``
    calibration: Tensor  # (m,): sorted scores of clean rows
    labels: Tensor  # the column names, as the bytes of a JSON list
    null: Tensor  # (2, knots): the table of ``null.fit_null``

    @classmethod
    def empty(cls, device: torch.device | None = None) -> "Model":
        """The model of no fit."""
        tensors = (
            torch.empty(
                [0] * _AXES.get(name, 1),
                dtype=torch.uint8 if name in _TEXT else torch.float64,
                device=device,
            )
            for name in cls._fields
        )
        return cls(*tensors)

    def scaled(self, rows: Tensor) -> Tensor:
        """The rows about the location, in comparable units."""
        return in_units(rows, self.location, self.unit)

    def scores(self, rows: Tensor) -> Tensor:
        """``(n,)``, for finite ``(n, p)`` rows."""
        return transform.squared_distances(self.scaled(rows), self.whitener)

    def p_values(self, scores: Tensor) -> Tensor:
        """By the best evidence that the model has."""
        if self.calibration.numel():
            return null.conformal(self.calibration, scores)
        if self.null.numel():
            return null.look_up(self.null, scores)
        return null.gaussian_tail(self.law, scores)

    def covariance(self) -> Tensor:
        """``(p, p)``, in the units of the rows."""
        root = torch.linalg.solve_triangular(self.whitener, self.unit.diag(), upper=True)
        return root.mT @ root


FORMAT_1 = Model._fields[:6]
_AXES = {"whitener": 2, "null": 2}
_TEXT = ("labels",)


def in_units(rows: Tensor, location: Tensor, unit: Tensor) -> Tensor:
    """``(rows - location) / unit``, kept finite."""
    scaled = (rows - location) / unit
    return scaled if compat.is_exporting() else scaled.clamp(-1e300, 1e300)
