"""Estimators for scikit-learn. This needs the ``sklearn`` extra."""

try:
    import sklearn as _sklearn  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torchscatter.sklearn needs scikit-learn. Run 'pip install scikit-learn', or install "
        "torchscatter with its 'sklearn' extra.",
        name="sklearn",
    ) from error

from ._covariance import RobustCovariance
from ._detector import RobustOutlierDetector
from ._whitener import RobustWhitener

__all__ = ["RobustCovariance", "RobustOutlierDetector", "RobustWhitener"]

# Pickles name a class by its module, which must be one that stays.
RobustCovariance.__module__ = __name__
RobustOutlierDetector.__module__ = __name__
RobustWhitener.__module__ = __name__
