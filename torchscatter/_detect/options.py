"""The detector's options, after they have been checked."""

from typing import Literal, NamedTuple

from .._fit import reweight

ModelName = Literal["table", "embedding"]

_MARGIN = 0.05  # This much more than the stated contamination is treated as doubtful.


class DetectorOptions(NamedTuple):
    """The options that shape a fit. ``OutlierDetector`` describes them."""

    model: ModelName | Literal["auto"]
    standardize: bool | Literal["auto"]
    alpha: float
    null: Literal["empirical", "gaussian"]
    contamination: float | Literal["auto"]
    normalize: bool
    modes: int | Literal["auto"]
    ignore_missing: bool

    @property
    def core(self) -> float:
        """The share of the rows that is taken to be clean. It is never under a half."""
        stated = 0.0 if self.contamination == "auto" else self.contamination
        return min(reweight.CORE, max(0.5, 1 - _MARGIN - stated))
