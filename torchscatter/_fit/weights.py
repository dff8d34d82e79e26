"""The paper's weight functions ``w(s)`` of a squared distance ``s``."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from torch import Tensor

from .._math import chi_square


class Terms(NamedTuple):
    """All that a solver needs of a weight: ``w(s) = kappa / max(s + softening, threshold)``."""

    kappa: float
    softening: float = 0.0
    threshold: float = 0.0


def _positive(name: str, value: float) -> float:
    if not (isinstance(value, Real) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive, finite number, got {value!r}.")
    return value if type(value) is int else float(value)  # NumPy's scalars have their own rounding


@dataclass(frozen=True)
class Tyler:
    """Tyler's weight ``w(s) = p / s``, which sees only the direction of a row."""

    def _terms(self, p: int) -> Terms:
        return Terms(p)


@dataclass(frozen=True)
class Huber:
    """Huber's weight ``w(s) = min(1, c / s)``.

    Args:
        c: The squared distance where down-weighting starts. ``None`` takes the 0.9
            quantile of chi-square with ``p`` degrees of freedom.
    """

    c: float | None = None

    def __post_init__(self) -> None:
        if self.c is not None:
            object.__setattr__(self, "c", _positive("Huber's c", self.c))

    def _terms(self, p: int) -> Terms:
        c = chi_square.quantile(0.9, p) if self.c is None else self.c
        return Terms(c, threshold=c)


@dataclass(frozen=True)
class StudentT:
    """The weight of the multivariate t likelihood, ``w(s) = (p + nu) / (s + nu)``.

    Args:
        nu: Degrees of freedom. Small is near Tyler's weight, large near equal weights.
    """

    nu: float = 3.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", _positive("StudentT's nu", self.nu))

    def _terms(self, p: int) -> Terms:
        return Terms(p + self.nu, softening=self.nu)


Weight = Tyler | Huber | StudentT
_BY_NAME: dict[str, Weight] = {"tyler": Tyler(), "huber": Huber(), "t": StudentT()}
Tyler.__module__ = Huber.__module__ = StudentT.__module__ = "torchscatter"


def as_weight(weight: str | Weight) -> Weight:
    """Translate the public ``weight`` option."""
    if isinstance(weight, (Tyler, Huber, StudentT)):
        return weight
    if isinstance(weight, str) and weight in _BY_NAME:
        return _BY_NAME[weight]
    raise ValueError(
        f"weight must be 'tyler', 'huber', 't', Tyler(), Huber(c) or StudentT(nu), got {weight!r}."
    )


def evaluate(weight: Weight, squared_distances: Tensor, p: int) -> Tensor:
    """``w(s)``, with zero for Tyler's weight at ``s = 0``."""
    kappa, softening, threshold = weight._terms(p)
    denominators = (squared_distances + softening).clamp_min(threshold)
    return kappa / denominators.where(denominators > 0, math.inf)


def loss(weight: Weight, squared_distances: Tensor, p: int) -> Tensor:
    """``rho(s)``, an antiderivative of ``w``."""
    kappa, softening, threshold = weight._terms(p)
    logarithm = kappa * (squared_distances + softening).clamp_min(threshold).log()
    return (
        logarithm
        + squared_distances.clamp_max(threshold)
        - (threshold * math.log(threshold) if threshold else 0)
    )
