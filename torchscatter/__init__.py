"""Robust scatter estimation, whitening and outlier scoring for PyTorch."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import functional, theory
from ._audit.result import Audit, Crowd
from ._audit.run import audit
from ._estimate import ScatterEstimate
from ._features.extract import extract_features
from ._fit.weights import Huber, StudentT, Tyler
from ._kernels.backend import use_backend
from ._nn.batchnorm import convert_batchnorm
from ._nn.detector import OutlierDetector
from ._nn.layer import RobustScatter
from ._nn.masking import masked
from ._nn.recompute import update_running_stats
from ._nn.scored import ScoredModel
from ._solve.diagnosis import ConvergenceWarning
from .functional import mahalanobis, robust_covariance, robust_scatter, whiten

__version__ = "0.4.0"

__all__ = [
    "Audit",
    "ConvergenceWarning",
    "Crowd",
    "Huber",
    "OutlierDetector",
    "RobustScatter",
    "ScatterEstimate",
    "ScoredModel",
    "StudentT",
    "Tyler",
    "audit",
    "convert_batchnorm",
    "extract_features",
    "functional",
    "mahalanobis",
    "masked",
    "robust_covariance",
    "robust_scatter",
    "theory",
    "update_running_stats",
    "use_backend",
    "whiten",
]


def __getattr__(name: str) -> _ModuleType:
    """Import the heavier submodules on first use."""
    if name in ("lightning", "simulation", "sklearn"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
