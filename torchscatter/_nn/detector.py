"""The outlier detector."""

import json
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _options
from .._detect.fitting import DetectorOptions, fit_model
from .._detect.model import FORMAT_1, Model
from .._fit import transform
from .._runtime import compat
from .._solve.diagnosis import refuse_non_finite, require_finite
from .._tables import inputs


class OutlierDetector(nn.Module):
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
        alpha: As in ``robust_scatter``. It serves only to find the clean rows.
        null: Where p-values come from. ``"empirical"`` takes the scores of the fitted rows,
            each from a fit without it. ``"gaussian"`` takes Gaussian theory.
        contamination: The share of outliers among the fitted rows, under a half; 0 promises
            clean data. ``"auto"`` sets aside the rows that stand apart from the others' tail.
    """

    _version = 2

    def __init__(
        self,
        false_alarm_rate: float = 0.01,
        standardize: bool | str = "auto",
        *,
        alpha: float = 0.3,
        null: str = "empirical",
        contamination: float | str = "auto",
    ) -> None:
        super().__init__()
        self.false_alarm_rate = _options.number("false_alarm_rate", false_alarm_rate, strict=True)
        self.standardize, self.alpha, self.null = standardize, alpha, null
        self.contamination = contamination
        self._fit_options()
        # Not buffers: a fit changes their sizes, and neither an average nor a cast of it is a fit.
        self._model = Model.empty()
        self.register_state_dict_post_hook(_save)
        self.register_load_state_dict_pre_hook(_load)

    def _fit_options(self) -> DetectorOptions:
        share = None
        if not _options.is_auto(self.contamination):
            share = _options.number("contamination", self.contamination, 0.5, hint=" or 'auto'")
        return DetectorOptions(
            standardize=_options.choice("standardize", self.standardize, (True, False, "auto")),
            alpha=_options.number("alpha", self.alpha),
            empirical=_options.choice("null", self.null, ("empirical", "gaussian")) == "empirical",
            contamination=share,
        )

    @property
    def fitted(self) -> bool:
        """Whether there is anything to score with."""
        return self._model.location.numel() > 0

    @property
    def location(self) -> Tensor:
        """``(p,)``: the mean of the clean rows, in the units of ``x``. Empty before a fit."""
        return self._model.location

    @property
    def covariance(self) -> Tensor:
        """``(p, p)``: the covariance that scores are measured with. Empty before a fit."""
        return self._model.covariance()

    def __getattr__(self, name: str) -> Any:
        if name in FORMAT_1 and "_model" in vars(self):  # release 0.1 had them as buffers
            return getattr(self._model, name)
        return super().__getattr__(name)

    def reset_parameters(self) -> None:
        """Forget the fit."""
        self._model = Model.empty(self._model.unit.device)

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
        data = inputs.as_sample(x)
        if data.ndim != 2:
            raise ValueError(
                f"fit takes one table of shape (rows, features), got {tuple(data.shape)}. "
                "Reshape it, or use robust_scatter for a batch of fits."
            )
        counted = None if mask is None else inputs.as_mask(mask, data.shape[:1], data)
        finite = data.isfinite().all(-1)
        refuse_non_finite((finite if counted is None else finite | ~counted).unsqueeze(0), None)
        rows = (data if counted is None else data[counted]).double()
        if len(rows) < 2:
            raise ValueError(f"x has {len(rows)} rows that count. Pass at least two.")

        eps = torch.finfo(inputs.working_dtype(data.dtype)).eps
        model, columns = fit_model(rows, eps, self._fit_options()), inputs.columns_of(x)
        text = list(json.dumps(columns).encode()) if columns else []
        self._model = model._replace(labels=rows.new_tensor(text, dtype=torch.uint8))
        return self

    def forward(self, x: Any) -> Tensor:
        """The squared distance of each row of ``(..., p)``: higher is odder. Differentiable."""
        scores, dtype = self._score(x)
        return transform.saturate(scores, dtype)

    @torch.no_grad()
    def p_value(self, x: Any) -> Tensor:
        """The chance that a new clean row scores at least as high, in float64.

        It is an estimate until ``calibrate`` has been called. It is meant for new rows:
        those of the fit score lower than new ones would.
        """
        return self._tail(self._score(x)[0])

    def _tail(self, scores: Tensor) -> Tensor:
        """The p-values of float64 scores."""
        return self._model.p_values(scores)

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
        self._model = self._model._replace(calibration=scores.sort().values)
        return self

    def _score(self, data: Any) -> tuple[Tensor, torch.dtype]:
        if not self.fitted:
            raise RuntimeError("The detector is not fitted. Call fit(x) or load_state_dict first.")
        model, columns = self._model, None
        if inputs.columns_of(data) is not None and len(model.labels):
            columns = tuple(json.loads(bytes(model.labels.tolist())))
        x = inputs.as_rows(data, len(model.unit), columns)
        rows = x.to(model.unit).reshape(-1, x.shape[-1])
        if not compat.is_exporting():  # such a graph cannot raise, and gives NaN
            rows = rows.where(require_finite(rows.isfinite().all(-1).unsqueeze(0)).mT, 0)
        return model.scores(rows).reshape(x.shape[:-1]), x.dtype

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def moved(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        with torch.inference_mode(False):
            self._model = Model(*map(moved, self._model))
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        names = "false_alarm_rate", "standardize", "alpha", "null", "contamination"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def _save(detector: OutlierDetector, state: dict[str, Any], prefix: str, _: Any) -> None:
    state.update({prefix + name: tensor for name, tensor in detector._model._asdict().items()})


def _load(
    detector: OutlierDetector,
    state: dict[str, Any],
    prefix: str,
    metadata: dict[str, Any],
    _strict: bool,
    missing_keys: list[str],
    *_: Any,
) -> None:
    """The keys tell the format, since metadata is often lost on the way."""
    _options.check_format("OutlierDetector", metadata.get("version", 1), detector._version)
    found = {name: state.pop(prefix + name) for name in Model._fields if prefix + name in state}
    wanted = FORMAT_1 if set(found) <= set(FORMAT_1) else Model._fields
    if absent := [prefix + name for name in wanted if name not in found]:
        missing_keys += absent
        return
    device = detector._model.unit.device
    if device.type == "meta" or metadata.get("assign_to_params_buffers"):
        device = found["unit"].device
    with torch.inference_mode(False):
        empty = Model.empty(device)
        copies = {name: t.detach().to(getattr(empty, name), copy=True) for name, t in found.items()}
        detector._model = empty._replace(**copies)
