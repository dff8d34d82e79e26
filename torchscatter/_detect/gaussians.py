"""One Gaussian for each class. Both models measure their distances with these."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._math import conditional
from .._math.matmul import matmul
from .._math.products import dot
from .._runtime import compat

_FEW_ROWS = 64  # For so few rows, one product with all axes is faster than a loop over classes.


class Gaussians(NamedTuple):
    """The Gaussians of ``k`` classes, over scaled rows. One ellipsoid is one class with no axes.

    After ``whitener``, class ``j`` has the precision ``(I - A A') / variances[j]``, with
    ``A = axes[:, j]``.
    """

    location: Tensor  # (p,)
    whitener: Tensor  # (p, p), upper triangular: whitens the pooled covariance
    centres: Tensor  # (k, p), whitened
    axes: Tensor  # (p, k, rank)
    variances: Tensor  # (k,)
    offsets: Tensor  # (k,): added to each class's distance; infinite for an empty class

    def at_origin(self) -> "Gaussians":
        """Those of rows from which the location has been subtracted."""
        return self._replace(location=torch.zeros_like(self.location))

    def whiten(self, rows: Tensor) -> Tensor:
        """The rows in the space where the classes are described."""
        return matmul(rows - self.location, self.whitener)

    def distances(self, rows: Tensor, shortlist: int | None = None) -> Tensor:
        """``(n, k)``: the squared Mahalanobis distance from each class, plus its offset.

        With a ``shortlist``, only so many nearest classes use their own axes. The others are
        measured with the pooled covariance.
        """
        white = self.whiten(rows)
        squares = squared_distances(white, self.centres)
        if self.axes.shape[2]:
            near = None
            if shortlist is not None and len(self.offsets) > shortlist:
                near = squares <= squares.topk(shortlist, largest=False).values[:, -1:]
            squares = squares - self._along_axes(white, near)
        return squares.clamp_min(0) / self.variances + self.offsets

    def _along_axes(self, white: Tensor, near: Tensor | None) -> Tensor:
        """``(n, k)``: how much of each squared distance the class's own axes explain."""
        can_loop = white.is_cpu and not torch.compiler.is_compiling()
        if near is None or not (
            can_loop and compat.is_plain_eager(white) and len(white) > _FEW_ROWS
        ):
            along = matmul(white, self.axes.flatten(1)).unflatten(1, self.axes.shape[1:])
            along = along - matmul(self.centres.unsqueeze(1), self.axes.transpose(0, 1)).squeeze(1)
            return dot(along, along) if near is None else dot(along, along) * near
        # A loop over the classes projects only the rows that have each on their shortlist.
        classes, rows = near.T.nonzero(as_tuple=True)
        counts = near.sum(0).tolist()
        parts = []
        for k, indices in enumerate(rows.split(counts)):
            if counts[k]:
                parts.append((white[indices] - self.centres[k]) @ self.axes[:, k])
        along = torch.cat(parts)
        return white.new_zeros(near.shape).index_put((rows, classes), dot(along, along))

    def marginal_distances(self, rows: Tensor, missing: Tensor) -> Tensor:
        """``distances`` on the cells that each row has, with that share of each offset."""
        squares = []
        for k in range(len(self.offsets)):
            mean, precision = self.of_class(k)
            squares.append(conditional.distances(rows - mean, missing, precision))
        observed_share = (~missing).double().mean(1, keepdim=True)
        return torch.stack(squares, 1) + observed_share * self.offsets

    def means(self) -> Tensor:
        """``(k, p)``: the centres before whitening."""
        centred = torch.linalg.solve_triangular(self.whitener.T, self.centres.T, upper=False)
        return self.location + centred.T

    def of_class(self, k: int) -> tuple[Tensor, Tensor]:
        """The mean and the precision of class ``k``."""
        mean = self._replace(centres=self.centres[[k]]).means()[0]
        axes = self.whitener @ self.axes[:, k]
        precision = self.whitener @ self.whitener.T - axes @ axes.T
        return mean, precision / self.variances[k]

    def residuals(self, rows: Tensor, missing: Tensor | None, classes: Tensor) -> Tensor:
        """``(n, p)``: each cell's standardised residual given the others, in its row's class."""
        result = torch.empty_like(rows)
        for k in classes.unique().tolist():
            members = classes == k
            mean, precision = self.of_class(k)
            gaps = None if missing is None else missing[members]
            result[members] = conditional.residuals(rows[members] - mean, gaps, precision)
        return result

    def fill(self, rows: Tensor, missing: Tensor, classes: Tensor) -> Tensor:
        """The rows with each missing value replaced by its conditional mean in the row's class."""
        result = rows.clone()
        for k in classes[missing.any(1)].unique().tolist():
            members = classes == k
            mean, precision = self.of_class(k)
            filled = conditional.fill(rows[members] - mean, missing[members], precision)
            result[members] = filled + mean
        return result


def squared_distances(rows: Tensor, centres: Tensor) -> Tensor:
    """``(n, k)``: Euclidean, by a product. Rounding may leave one slightly under zero."""
    lengths = dot(rows, rows).unsqueeze(1) + dot(centres, centres)
    return lengths - 2 * matmul(rows, centres.T)
