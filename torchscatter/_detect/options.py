"""How to fit a detector."""

from typing import NamedTuple

from .._fit import reweight


class DetectorOptions(NamedTuple):
    """The checked options that shape a fit."""

    standardize: bool | str
    alpha: float
    empirical: bool
    contamination: float | None  # None is automatic
    normalize: bool
    modes: int
    ignore_missing: bool

    @property
    def core(self) -> float:
        """The share of the rows that is certainly clean."""
        return min(reweight.CORE, max(0.5, 0.95 - (self.contamination or 0)))
