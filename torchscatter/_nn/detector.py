"""The outlier detector."""

import json
import math
import warnings
from typing import Any

import torch
from scipy import special
from torch import Tensor

from .. import _inputs, _options
from .._core import roots, transform
from .._core.columns import column_units
from .._core.diagnosis import refuse_non_finite, require_finite
from .._core.quantiles import quantile
from .._core.robust import fit_robust
from .state import StatisticsModule

# Each buffer's number of axes. They are empty until `fit` or a state dict gives them a size.
_AXES = {"location": 1, "unit": 1, "whitener": 2, "law": 1, "calibration": 1, "labels": 1}


class OutlierDetector(StatisticsModule):
    """Score rows by their squared distance from the clean part of a sample.

    The fit is ``robust_scatter(x, reweight=True)``, in float64, on columns in comparable
    units. Data may be a tensor, an array, a nested list or a DataFrame, whose columns are
    then matched by name. Results are tensors on the detector's device.

    Args:
        false_alarm_rate: ``predict`` flags the rows whose p-value is at most this.
        standardize: True divides each column by a robust spread. False leaves the units.
            ``"auto"`` standardises, unless the data looks like an embedding: 128 columns or
            more, the middle 80% of them within a factor 30 in spread. Then it rescales only
            columns over 100 times, or under a 10,000th of, the median spread.
    """

    location: Tensor
    unit: Tensor
    whitener: Tensor
    law: Tensor
    calibration: Tensor
    labels: Tensor
    _least_dtype = torch.float64

    def __init__(self, false_alarm_rate: float = 0.01, standardize: bool | str = "auto") -> None:
        super().__init__()
        self.false_alarm_rate = _options.number("false_alarm_rate", false_alarm_rate, strict=True)
        self.standardize = _options.choice("standardize", standardize, (True, False, "auto"))
        for name, axes in _AXES.items():
            dtype = torch.uint8 if name == "labels" else torch.float64
            self.register_buffer(name, torch.empty([0] * axes, dtype=dtype))

    @property
    def fitted(self) -> bool:
        """Whether there is anything to score with."""
        return self.location.numel() > 0

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(self, x: Any, mask: Any = None) -> "OutlierDetector":
        """Fit to ``(n, p)`` rows, of which up to about a fifth may be outliers.

        The detector moves to the device of ``x``, forgets any calibration, and is returned.
        If the fit fails, nothing changes.

        Args:
            x: The rows.
            mask: ``(n,)``, boolean: True for the rows that count.
        """
        data = _inputs.as_sample(x)
        if data.ndim != 2:
            raise ValueError(
                f"fit takes one table of shape (rows, features), got {tuple(data.shape)}. "
                "Reshape it, or use robust_scatter for a batch of fits."
            )
        counted = None if mask is None else _inputs.as_mask(mask, data.shape[:1], data)
        finite = data.isfinite().all(-1)
        refuse_non_finite((finite if counted is None else finite | ~counted).unsqueeze(0), None)
        rows = (data if counted is None else data[counted]).double()
        if len(rows) < 2:
            raise ValueError(f"x has {len(rows)} rows that count. Pass at least two.")

        pivot = quantile(rows.T, 0.5, None).squeeze(1)
        rounding = 4 * torch.finfo(_inputs.working_dtype(data.dtype)).eps * pivot.abs()
        unit = column_units(rows - pivot, rounding, self.standardize)
        recipe = _options.recipe("tyler", "auto", "auto", True)
        control = _options.control(rows.dtype, 1e-7)
        scaled = _scaled(rows, pivot, unit).unsqueeze(0)
        result = fit_robust(
            scaled, None, "median", rows.new_full((1, 1), 0.3), None, recipe, control
        )
        assert result.law is not None

        columns = _inputs.columns_of(x)
        whitener = roots.factorise(result.fit.scatter[0], "cholesky")
        self.whitener = whitener / result.fit.scale[0].sqrt()
        self.location, self.unit = pivot + unit * result.fit.location[0], unit
        self.law, self.calibration = result.law[0], rows.new_empty(0)
        self.labels = rows.new_tensor(
            list(json.dumps(columns).encode()) if columns else [], dtype=torch.uint8
        )
        return self

    def forward(self, x: Any) -> Tensor:
        """The squared distance of each row of ``(..., p)``: higher is odder. Differentiable."""
        scores, dtype = self._score(x)
        return transform.saturate(scores, dtype)

    @torch.no_grad()
    def p_value(self, x: Any) -> Tensor:
        """The chance that a new clean row scores at least as high, in float64.

        It assumes Gaussian data until ``calibrate`` has been called. It is meant for new
        rows: those of the fit score lower than new ones would.
        """
        return self._tail(self._score(x)[0])

    def _tail(self, scores: Tensor) -> Tensor:
        """The p-values of float64 scores."""
        if count := len(self.calibration):
            # The slack lets a copy of a calibration row tie with it despite rounding.
            lower = torch.searchsorted(self.calibration, scores * (1 - 1e-9))
            return (count + 1 - lower).double() / (count + 1)
        factor, top, bottom = self.law.tolist()
        with special.errstate(all="ignore"):
            tail = special.fdtrc(top, bottom, (scores.detach() / factor).cpu().numpy())
        return torch.as_tensor(tail, device=scores.device)

    def predict(self, x: Any) -> Tensor:
        """True for each row whose p-value is at most ``false_alarm_rate``."""
        return self.p_value(x) <= self.false_alarm_rate

    @torch.inference_mode(False)
    @torch.no_grad()
    def calibrate(self, clean_x: Any) -> "OutlierDetector":
        """Switch to conformal p-values, valid for any distribution, and return the detector.

        Args:
            clean_x: Clean rows that the fit has not seen. With ``m`` of them, the smallest
                p-value is ``1 / (m + 1)``.
        """
        scores = self._score(clean_x)[0].flatten()
        needed = math.ceil(round(1 / self.false_alarm_rate, 9)) - 1
        if len(scores) == 0:
            raise ValueError(f"clean_x has no rows. Pass at least {needed}.")
        if len(scores) < needed:
            warnings.warn(
                f"With {len(scores)} calibration rows nothing can be flagged at a rate of "
                f"{self.false_alarm_rate}. Pass at least {needed}.",
                stacklevel=4,
            )
        self.calibration = scores.sort().values
        return self

    def _score(self, data: Any) -> tuple[Tensor, torch.dtype]:
        if not self.fitted:
            raise RuntimeError("The detector is not fitted. Call fit(x) or load_state_dict first.")
        columns = None
        if _inputs.columns_of(data) is not None and len(self.labels):
            columns = tuple(json.loads(bytes(self.labels.tolist())))
        x = _inputs.as_rows(data, len(self.location), columns)
        rows = x.to(self.location).reshape(-1, x.shape[-1])
        finite = require_finite(rows.isfinite().all(-1).unsqueeze(0)).mT
        scaled = _scaled(rows.where(finite, 0), self.location, self.unit)
        return transform.squared_distances(scaled, self.whitener).reshape(x.shape[:-1]), x.dtype

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *args: Any
    ) -> None:
        self._check_version(local_metadata)
        if all(prefix + name in state_dict for name in _AXES):
            with torch.inference_mode(False):
                for name in _AXES:
                    setattr(
                        self, name, getattr(self, name).new_empty(state_dict[prefix + name].shape)
                    )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)

    def extra_repr(self) -> str:
        return f"false_alarm_rate={self.false_alarm_rate}, standardize={self.standardize!r}"


def _scaled(rows: Tensor, location: Tensor, unit: Tensor) -> Tensor:
    return ((rows - location) / unit).clamp(-1e300, 1e300)
