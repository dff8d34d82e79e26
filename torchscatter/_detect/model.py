"""What a fitted detector holds, and the scores that follow from it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._math import conditional
from .._math.matmul import matmul
from .._math.products import dot
from .._runtime import compat
from .._tables.units import Units
from .null import Null

_SHORTLIST = 10  # classes whose own axes a row is measured with; more change no benchmark
_RELATIVE = 0.7  # the power of the background distance: 0.5 to 1 do alike on pretrained features
_RANGE = 4.0  # known rows keep within this factor of its mean; a far row earns no more credit


class Gaussians(NamedTuple):
    """One Gaussian for each class, over scaled rows. A single ellipsoid is one class with no axes.

    After ``whitener``, class ``k`` has the precision ``(I - A A') / variances[k]``, with
    ``A = axes[:, k]``. The last two fields serve the features of a network.
    """

    location: Tensor  # (p,)
    whitener: Tensor  # (p, p), upper triangular
    centres: Tensor  # (k, p), whitened
    axes: Tensor  # (p, k, rank)
    variances: Tensor  # (k,)
    offsets: Tensor  # (k,): the log determinant of each covariance, less the least
    background: Tensor | None = None  # (p, p): whitens all classes together, to a mean square of 1
    discriminant: Tensor | None = None  # (p + 1, k): the weights and biases of linear class costs

    def whiten(self, rows: Tensor) -> Tensor:
        """The rows in the space where the classes are described."""
        return matmul(rows - self.location, self.whitener)

    def by_class(self, rows: Tensor, absent: Tensor | None = None) -> Tensor:
        """``(n, k)``: the squared distance from each class, plus its offset.

        With a background, it is relative to the distance from all classes (Ren et al., 2021).
        """
        if absent is not None:
            parts = map(self.gaussian, range(len(self.offsets)))
            squares = torch.stack([conditional.distances(rows - c, absent, m) for c, m in parts], 1)
            return squares + (~absent).double().mean(1, keepdim=True) * self.offsets
        white = self.whiten(rows)
        squares = dot(white, white).unsqueeze(1) + dot(self.centres, self.centres)
        squares = squares - 2 * matmul(white, self.centres.T)
        if self.axes.shape[2]:
            squares = squares - self._along_axes(white, squares)
        squares = squares.clamp_min(0) / self.variances + self.offsets
        if self.background is None:
            return squares
        overall = matmul(rows - self.location, self.background)
        return squares * dot(overall, overall).unsqueeze(1).clamp(1 / _RANGE, _RANGE) ** -_RELATIVE

    def _along_axes(self, white: Tensor, squares: Tensor) -> Tensor:
        """``(n, k)``: how much of each squared distance the class's own axes explain."""
        shifts, near = matmul(self.centres.unsqueeze(1), self.axes.transpose(0, 1)), None
        if self.background is not None and len(self.offsets) > _SHORTLIST:
            near = squares <= squares.topk(_SHORTLIST, largest=False).values[:, -1:]
        one_by_one = white.is_cpu and not torch.compiler.is_compiling()
        if near is None or not (one_by_one and compat.is_plain_eager(white)):
            along = matmul(white, self.axes.flatten(1)).unflatten(1, self.axes.shape[1:])
            along = along - shifts.squeeze(1)
            return dot(along, along) if near is None else dot(along, along) * near
        classes, rows = near.T.nonzero(as_tuple=True)
        visits = enumerate(rows.split(near.sum(0).tolist()))
        parts = [white[at] @ self.axes[:, k] - shifts[k] for k, at in visits if len(at)]
        along = torch.cat(parts) if parts else shifts[:0, 0]
        return torch.zeros_like(squares).index_put((rows, classes), dot(along, along))

    def costs(self, rows: Tensor, by_class: Tensor) -> Tensor:
        """``(n, k)``: how badly each class suits each row, as a label."""
        if self.discriminant is None:
            return by_class
        linear = matmul(rows - self.location, self.discriminant[:-1]) + self.discriminant[-1]
        return by_class.clamp_min(1e-30).log() + linear

    def gaussian(self, k: int) -> tuple[Tensor, Tensor]:
        """The centre and precision of class ``k``."""
        centre = torch.linalg.solve_triangular(self.whitener.T, self.centres[[k]].T, upper=False)
        axes = self.whitener @ self.axes[:, k]
        precision = self.whitener @ self.whitener.T - axes @ axes.T
        return self.location + centre[:, 0], precision / self.variances[k]

    @property
    def row_width(self) -> int:
        """How many numbers it takes to score a row."""
        p, classes, rank = self.axes.shape
        return p + rank * (classes if self.background is None else _SHORTLIST) + classes


class Model(NamedTuple):
    """Its methods take ``(n, p)`` rows in float64 that are finite, even in ``absent`` cells."""

    units: Units
    gaussians: Gaussians
    null: Null
    columns: tuple[Any, ...] | None = None  # the names of the features
    classes: tuple[Any, ...] | None = None  # the labels

    def scores(self, rows: Tensor, absent: Tensor | None) -> Tensor:
        """``(n,)``: higher is odder."""
        scaled, lengths = self.units.apply(rows)
        scores = self.gaussians.by_class(scaled, absent).amin(1)
        return scores if lengths is None else scores + lengths.square()

    def comparable(self, rows: Tensor, absent: Tensor | None) -> Tensor:
        """The scores that complete rows would need, to be as rare."""
        return self.null.comparable(self.scores(rows, absent), absent)

    def costs(self, rows: Tensor, absent: Tensor | None) -> Tensor:
        """``Gaussians.costs``."""
        scaled = self.units.apply(rows)[0]
        return self.gaussians.costs(scaled, self.gaussians.by_class(scaled, absent))

    def explain(self, rows: Tensor, absent: Tensor | None) -> Tensor:
        """``(n, p)``: each cell's standardised residual, under the class nearest to its row."""
        scaled = self.units.apply(rows)[0]
        nearest, result = self.gaussians.by_class(scaled, absent).argmin(1), torch.empty_like(rows)
        for k in nearest.unique().tolist():
            members, (centre, precision) = nearest == k, self.gaussians.gaussian(k)
            gaps = None if absent is None else absent[members]
            result[members] = conditional.residuals(scaled[members] - centre, gaps, precision)
        return result

    def covariance(self) -> Tensor:
        """``(p, p)``, in the units of the rows."""
        whitener, unit = self.gaussians.whitener, self.units.unit
        root = torch.linalg.solve_triangular(whitener, unit.diag(), upper=True)
        return root.mT @ root


def margins(costs: Tensor, own: Tensor) -> Tensor:
    """How much more each row's ``own`` class costs than the best other one."""
    own = own.unsqueeze(1)
    others = costs.scatter(1, own, torch.inf) if costs.shape[1] > 1 else costs
    return costs.gather(1, own).squeeze(1) - others.amin(1)
