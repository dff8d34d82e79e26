"""The paper's data generators and experiments. ``torchscatter reproduce`` runs them all."""

from ._data import Setting, covariance, draw, spectrum
from ._experiments import Result, compare_estimators, rank_outliers, sweep_alpha
from ._reproduce import reproduce

__all__ = [
    "Result",
    "Setting",
    "compare_estimators",
    "covariance",
    "draw",
    "rank_outliers",
    "reproduce",
    "spectrum",
    "sweep_alpha",
]
