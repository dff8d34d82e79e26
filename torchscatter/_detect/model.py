"""What a fitted detector holds, and the scores that follow from it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._fit import transform
from .._math.matmul import matmul
from .._math.products import dot
from .._runtime import compat
from . import cells, null

_AT_ONCE = 2**22  # numbers in the largest temporary of a chunk of rows


class Model(NamedTuple):
    """Each field is a key of the state dict. One that a fit does not need is empty.

    Classes are described in the space that ``whitener`` leads to. There the precision of class
    ``k`` is ``(I - A A') / variances[k]``, with ``A = axes[:, k]``.
    """

    location: Tensor  # (p,), in the units of the rows
    unit: Tensor  # (p,): what each column is divided by
    whitener: Tensor  # (p, p), upper triangular: for the divided rows
    law: Tensor  # (3,): a Gaussian row's score is ``law[0] * F(law[1], law[2])``
    calibration: Tensor  # (m,): sorted scores of clean rows
    labels: Tensor  # the column names, as the bytes of a JSON list
    null: Tensor  # (2, knots): the table of ``null.fit_null``
    tails: Tensor  # (3,): like ``law``, but as heavy-tailed as the rows; for missing cells
    length: Tensor  # (2,): the centre and spread of the log length, if rows are normalised
    classes: Tensor  # the class labels, as the bytes of a JSON list
    centres: Tensor  # (k, p)
    axes: Tensor  # (p, k, rank)
    variances: Tensor  # (k,)
    offsets: Tensor  # (k,): the log determinant of each covariance, less the least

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
        rows = normalised(rows)[0] if self.length.numel() else rows
        return in_units(rows, self.location, self.unit)

    def scores(self, rows: Tensor, absent: Tensor | None = None) -> Tensor:
        """``(n,)``, for ``(n, p)`` rows that are finite, even in their ``absent`` cells."""
        scores = self.in_chunks(lambda *part: self.by_class(*part).amin(1), rows, absent)
        if self.length.numel():
            scores = scores + length_scores(normalised(rows)[1], self.length)
        return scores

    def label_scores(self, rows: Tensor, absent: Tensor | None, own: Tensor) -> Tensor:
        """How much better the best other class explains each row than its ``own``."""

        def margins(rows: Tensor, absent: Tensor | None, own: Tensor) -> Tensor:
            scores, own = self.by_class(rows, absent), own.unsqueeze(1)
            others = scores.scatter(1, own, torch.inf) if scores.shape[1] > 1 else scores
            return scores.gather(1, own).squeeze(1) - others.amin(1)

        return self.in_chunks(margins, rows, absent, own)

    def explain(self, rows: Tensor, absent: Tensor | None) -> Tensor:
        """``(n, p)``: each cell's standardised residual, under the class nearest to its row."""
        nearest = self.in_chunks(lambda *part: self.by_class(*part).argmin(1), rows, absent)
        scaled = self.scaled(rows).clamp(-1e100, 1e100)
        result = torch.empty_like(scaled)
        for k in nearest.unique().tolist():
            members, (centre, precision) = nearest == k, self.gaussian(k)
            gaps = None if absent is None else absent[members]
            result[members] = cells.residuals(scaled[members] - centre, gaps, precision)
        return result

    def by_class(self, rows: Tensor, absent: Tensor | None) -> Tensor:
        """``(n, k)``: the squared distance from each class, plus its offset."""
        scaled = self.scaled(rows)
        if absent is not None:
            return self._by_class_with_gaps(scaled.clamp(-1e100, 1e100), absent)
        if not self.offsets.numel():
            return transform.squared_distances(scaled, self.whitener).unsqueeze(1)
        white = matmul(_bounded(scaled, 1e100), self.whitener)
        squares = dot(white, white).unsqueeze(1) + dot(self.centres, self.centres)
        squares = squares - 2 * matmul(white, self.centres.T)
        along = matmul(white, self.axes.flatten(1)).unflatten(1, self.axes.shape[1:])
        along = along - self._centres_along_axes()
        return (squares - dot(along, along)).clamp_min(0) / self.variances + self.offsets

    def _centres_along_axes(self) -> Tensor:
        return matmul(self.centres.unsqueeze(1), self.axes.transpose(0, 1)).squeeze(1)

    def _by_class_with_gaps(self, scaled: Tensor, absent: Tensor) -> Tensor:
        columns = []
        for k in range(max(1, len(self.offsets))):
            centre, precision = self.gaussian(k)
            filled = cells.fill(scaled - centre, absent, precision)
            columns.append(dot(filled @ precision, filled).clamp_min(0))
        scores, present = torch.stack(columns, 1), (~absent).double().mean(1, keepdim=True)
        return scores + present * self.offsets if self.offsets.numel() else scores

    def gaussian(self, k: int) -> tuple[Tensor, Tensor]:
        """The centre and precision of class ``k``, or of the only ellipsoid, for scaled rows."""
        precision = self.whitener @ self.whitener.T
        if not self.offsets.numel():
            return torch.zeros_like(self.unit), precision
        centre = torch.linalg.solve_triangular(
            self.whitener, self.centres[[k]], upper=True, left=False
        )
        axes = self.whitener @ self.axes[:, k]
        return centre[0], (precision - axes @ axes.T) / self.variances[k]

    def in_chunks(self, function: Callable[..., Tensor], *by_row: Tensor | None) -> Tensor:
        """Join the results for a bounded number of rows at a time."""
        rows, (p, classes, rank) = by_row[0], self.axes.shape
        assert rows is not None
        if not classes or torch.compiler.is_compiling():
            return function(*by_row)
        size = max(256, _AT_ONCE // (p + classes * (rank + 1)))
        parts = (slice(first, first + size) for first in range(0, max(1, len(rows)), size))
        return torch.cat([function(*(t if t is None else t[at] for t in by_row)) for at in parts])

    def comparable(self, scores: Tensor, absent: Tensor | None) -> Tensor:
        """The scores that complete rows would need, to be as rare."""
        tails = self.tails if self.tails.numel() else self.law
        return scores if absent is None else null.as_if_complete(tails, scores, absent)

    def p_values(self, scores: Tensor) -> Tensor:
        """Of ``comparable`` scores, by the best evidence that the model has."""
        if self.calibration.numel():
            return null.conformal(self.calibration, scores)
        if self.null.numel():
            return null.look_up(self.null, scores)
        return null.gaussian_tail(self.law, scores)

    def threshold(self, rate: float) -> float:
        """The score at which p-values fall to ``rate``."""
        low, high = self.unit.new_tensor([[-70.0], [700.0]])
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (low, middle) if self.p_values(middle.exp()) <= rate else (middle, high)
        return low.exp().item()

    def covariance(self) -> Tensor:
        """``(p, p)``, in the units of the rows."""
        root = torch.linalg.solve_triangular(self.whitener, self.unit.diag(), upper=True)
        return root.mT @ root

    def precision(self) -> Tensor:
        """The inverse of ``covariance``."""
        factor = self.whitener / self.unit.unsqueeze(1)
        return factor @ factor.mT


FORMAT_1 = Model._fields[:6]
_AXES = {"whitener": 2, "null": 2, "centres": 2, "axes": 3}
_TEXT = ("labels", "classes")


def in_units(rows: Tensor, location: Tensor, unit: Tensor) -> Tensor:
    """``(rows - location) / unit``, kept finite."""
    return _bounded((rows - location) / unit, 1e300)


def _bounded(values: Tensor, bound: float) -> Tensor:
    return values if compat.is_exporting() else values.clamp(-bound, bound)  # too big for ONNX


def normalised(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows at unit length, and the logarithms of their lengths. A zero row stays zero."""
    peak = rows.detach().abs().amax(1, keepdim=True)
    rows = rows / (peak := peak.where(peak > 0, 1))
    lengths = dot(rows, rows).unsqueeze(1).clamp_min(1e-30).sqrt()
    return rows / lengths, (lengths.log() + peak.log()).squeeze(1)


def length_scores(logs: Tensor, length: Tensor) -> Tensor:
    """The squared standard score of each log length."""
    return ((logs - length[0]) / length[1]).square()
