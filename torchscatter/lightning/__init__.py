"""Outlier scoring for Lightning. This needs the ``lightning`` extra."""

import importlib.util

if importlib.util.find_spec("lightning") is None:
    raise ModuleNotFoundError(
        "torchscatter.lightning needs Lightning. Run 'pip install lightning', or install "
        "torchscatter with its 'lightning' extra.",
        name="lightning",
    )

from ._callback import OutlierScoring

__all__ = ["OutlierScoring"]
