"""Class means and their pooled covariance, summed over chunks of rows."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.moments import centred_moments


class Moments(NamedTuple):
    """In float64."""

    sizes: Tensor  # (k,): the weight of each class
    means: Tensor  # (k, p)
    pooled: Tensor  # (p, p): the covariance within the classes

    @property
    def freedom(self) -> Tensor:
        """What ``pooled`` was divided by."""
        return self.sizes.sum() - (self.sizes > 0).sum() + 1

    def without(self, part: "Moments") -> "Moments":
        """Those of the other rows (Chan, Golub and LeVeque, 1979)."""
        sizes = self.sizes - part.sizes
        gaps = self.means - part.means
        shares = (part.sizes / sizes.clamp_min(1)).where(sizes > 0, 0)
        shifts = gaps * shares.unsqueeze(1)
        scatter = self.pooled * self.freedom - part.pooled * part.freedom
        rest = Moments(sizes, self.means + shifts, scatter - (shifts.T * self.sizes) @ gaps)
        return rest._replace(pooled=rest.pooled / rest.freedom)


def moments_of(chunks: Iterable[tuple[Tensor, Tensor, Tensor]], origins: Tensor) -> Moments:
    """The moments of chunks of rows, each with the rows' classes and weights.

    Sums are taken about ``origins``, a point in each class, so that nothing cancels.
    """
    classes, p = origins.shape
    sums = torch.zeros_like(origins)
    sizes = origins.new_zeros(classes, dtype=torch.float64)
    scatter = sizes.new_zeros(p, p)
    for rows, index, weights in chunks:
        rows = rows - origins[index]
        size, _, _, covariance = centred_moments(rows[None], weights[None], find_mean=False)
        scatter.addcmul_(covariance[0], size)
        sizes.index_add_(0, index, weights.double())
        sums.index_add_(0, index, rows.mul_(weights.unsqueeze(1)))
    shifts = sums / sizes.clamp_min(1e-300).unsqueeze(1)
    found = Moments(sizes, origins + shifts, scatter.addmm_(shifts.T, sums.double(), alpha=-1))
    return found._replace(pooled=found.pooled / found.freedom)
