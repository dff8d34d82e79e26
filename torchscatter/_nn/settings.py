"""The layer's options that are plain values. Each may be set again after construction."""

from typing import Any, NamedTuple

import torch

from .. import _options
from .._fit.robust import EstimatorOptions
from .._fit.weights import Weight
from .._math import roots

OUTPUTS = ("whiten", "mahalanobis")


class Settings(NamedTuple):
    """The options as the user gave them. The layer has an attribute for each."""

    output: str
    method: str
    clip: float | None
    momentum: float | None
    dim: int
    ridge: float | str
    data_scale: float | str
    reweight: bool | None
    scale: str | None
    tol: float | None
    max_iter: int
    steps: int | None

    def checked(self) -> "Settings":
        """The same options as plain Python values, or an error that names a wrong one."""
        return self._replace(
            output=_options.choice("output", self.output, OUTPUTS),
            method=_options.choice("method", self.method, roots.METHODS),
            clip=_options.optional_number("clip", self.clip, strict=True),
            momentum=_options.optional_number("momentum", self.momentum),
            scale=_options.choice("scale", self.scale, (None, *_options.SCALES)),
            max_iter=_options.solver_options(torch.float32, self.tol, self.max_iter).max_iter,
            steps=None if self.steps is None else _options.count("steps", self.steps),
        )

    def estimator(
        self, *, weight: str | Weight, alpha: Any, learn_alpha: bool, has_statistics: bool
    ) -> EstimatorOptions:
        """The estimator that these options describe, with every ``None`` resolved."""
        reweight = self.reweight
        if reweight is None:
            reweight = self.output == "mahalanobis" and not learn_alpha
        scale = self.scale
        if scale is None:
            scale = "smooth" if has_statistics else "median"
        options = _options.estimator_options(weight, self.ridge, self.data_scale, reweight, scale)
        if learn_alpha and options.reweight:
            raise ValueError("reweight=True leaves alpha no gradient. Drop it or learn_alpha.")
        _options.check_steps(self.steps, alpha, options.reweight)
        return options
