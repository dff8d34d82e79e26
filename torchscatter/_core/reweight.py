"""Choose the rows that look clean, for a refit that a cluster of outliers cannot mask."""

import math

import torch
from torch import Tensor

from .primitive import primitive
from .quantiles import quantile


@primitive(lambda radii, *_: radii.new_empty(radii.shape, dtype=torch.bool))
def clean_rows(radii: Tensor, distances: Tensor, counted: Tensor, group: str | None) -> Tensor:
    """The rows in the nearest three quarters both by length and by robust distance."""
    views = torch.stack([radii, radii * distances.sqrt()]).where(counted, math.nan)
    return (views <= quantile(views, 0.75, group)).all(0)
