"""The distribution of a Gaussian row's squared distance from a fit of other rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special


class ScaledF(NamedTuple):
    """``scale`` times an F variate. Each field is a number, or an array with one for each fit."""

    scale: Any
    dfn: Any
    dfd: Any

    def quantile(self, level: Any) -> np.ndarray:
        """The score that this share of the rows stays under."""
        return np.asarray(self.scale * special.fdtri(self.dfn, self.dfd, level))

    def survival(self, scores: Any) -> np.ndarray:
        """The chance of a higher score."""
        return np.asarray(special.fdtrc(self.dfn, self.dfd, scores / self.scale))

    def item(self) -> "ScaledF":
        """That of a single fit, in plain numbers."""
        return ScaledF(*(field.item() for field in self))

    def hotelling(self, size: Any) -> "ScaledF":
        """With the scale that theory gives for a fit of ``size`` rows, in place of an estimate."""
        return self._replace(scale=(size + 1) * self.dfn / self.dfd)
