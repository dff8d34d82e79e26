"""The outlier detector."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _options
from .._detect.fitting import fit_model
from .._detect.model import FORMAT_1, Model
from .._detect.options import DetectorOptions
from .._fit import transform
from .._runtime import compat
from .._runtime.convert import with_float64
from .._solve.diagnosis import require
from .._tables import frames, inputs, labels
from .._tables.faults import refuse_cells
from .._tables.index import by_row

_BLAMED = 3  # columns in a report
_NOT_FOR_SKLEARN = (
    "OutlierDetector is a torch module. In scikit-learn use "
    "torchscatter.sklearn.RobustOutlierDetector or RobustCovariance."
)
_OR_IGNORE = ", or build the detector with missing='ignore'"


class _Rows(NamedTuple):
    """Checked rows to score."""

    values: Tensor  # (n, p), in float64, with zero in an absent cell
    absent: Tensor | None
    given: Tensor  # in their own shape and dtype

    def shaped(self, result: Tensor) -> Tensor:
        """One number a row, in the rows' shape; NaN for a row with no cells."""
        result = result if self.absent is None else result.where(~self.absent.all(1), math.nan)
        return result.reshape(self.given.shape[:-1])


class OutlierDetector(nn.Module):
    """Score rows by their squared distance from the clean part of a sample.

    The fit is ``robust_scatter(x, reweight=True)``, in float64, on columns in comparable
    units. Data may be a tensor, an array, a nested list, or a pandas, polars or Arrow frame.
    Whatever has labels is matched by label, and other columns are ignored. Results are
    tensors on the detector's device.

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
        normalize: Score a row's direction and its length apart, which suits deep features.
            ``standardize="auto"`` then leaves the units.
        modes: How many ellipsoids to fit when there are no classes. A mode can adopt a
            cluster of outliers, so use it on data that is mostly clean.
        missing: ``"ignore"`` fits and scores each row on the cells that it has. A row with
            none scores NaN and is not flagged.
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
        normalize: bool = False,
        modes: int = 1,
        missing: str = "raise",
    ) -> None:
        super().__init__()
        self.false_alarm_rate = _options.number("false_alarm_rate", false_alarm_rate, strict=True)
        self.standardize, self.alpha, self.null = standardize, alpha, null
        self.contamination, self.normalize = contamination, normalize
        self.modes, self.missing = modes, missing
        self._fit_options()
        # Not buffers: a fit changes their sizes, and neither an average nor a cast of it is a fit.
        self._model = Model.empty()
        self.register_state_dict_post_hook(_save)
        self.register_load_state_dict_pre_hook(_load)

    def _fit_options(self) -> DetectorOptions:
        share = None
        if not _options.is_auto(self.contamination):
            share = _options.number("contamination", self.contamination, 0.5, hint=" or 'auto'")
        ignore = _options.choice("missing", self.missing, ("raise", "ignore")) == "ignore"
        if ignore and self.normalize:
            raise ValueError("A row with missing cells has no length. Drop normalize or missing.")
        return DetectorOptions(
            standardize=_options.choice("standardize", self.standardize, (True, False, "auto")),
            alpha=_options.number("alpha", self.alpha),
            empirical=_options.choice("null", self.null, ("empirical", "gaussian")) == "empirical",
            contamination=share,
            normalize=_options.flag("normalize", self.normalize),
            modes=_options.count("modes", self.modes),
            ignore_missing=ignore,
        )

    @property
    def fitted(self) -> bool:
        """Whether there is anything to score with."""
        return self._model.location.numel() > 0

    @property
    def location(self) -> Tensor:
        """``(p,)``: the mean of the clean rows, in the units of ``x``. Empty before a fit.

        With ``normalize``, this and the covariance are those of the rows at unit length.
        """
        return self._model.location

    @property
    def covariance(self) -> Tensor:
        """``(p, p)``: what scores are measured with; pooled, for classes. Empty before a fit."""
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
    def fit(self, x: Any, mask: Any = None, *, classes: Any = None) -> "OutlierDetector":
        """Fit to ``(n, p)`` rows, of which up to about a fifth may be outliers.

        The detector moves to the device of ``x``, forgets any calibration, and is returned.
        If the fit fails, nothing changes.

        Args:
            x: The rows.
            mask: ``(n,)``, boolean: True for the rows that count.
            classes: One whole number or string a row. Each class gets an ellipsoid, and some
                labels may be wrong. A score is then the least, over the classes, of the squared
                distance plus the log determinant, less the least log determinant.
        """
        options, data, columns = self._fit_options(), inputs.as_sample(x), frames.columns_of(x)
        if data.ndim != 2:
            raise ValueError(
                f"fit takes one table of shape (rows, features), got {tuple(data.shape)}. "
                "Reshape it, or use robust_scatter for a batch of fits."
            )
        data = data.to(with_float64(data.device))
        counted = _counted_rows(data, x, columns, mask, options.ignore_missing)
        rows, known, index = (data if counted.all() else data[counted]).double(), None, None
        if classes is not None:
            given = labels.as_labels(by_row(classes, x, "classes"), len(data), counted)
            index = labels.places_of(given, known := labels.distinct(given), rows.device)

        model = fit_model(rows, index, torch.finfo(inputs.working_dtype(data.dtype)).eps, options)
        self._model = model._replace(
            labels=labels.encode(columns, rows.device), classes=labels.encode(known, rows.device)
        )
        return self

    def forward(self, x: Any) -> Tensor:
        """The squared distance of each row of ``(..., p)``: higher is odder. Differentiable."""
        rows = self._read(x)
        scores = rows.shaped(self._model.scores(rows.values, rows.absent))
        return transform.saturate(scores, rows.given.dtype)

    @torch.no_grad()
    def p_value(self, x: Any) -> Tensor:
        """The chance that a new clean row with the same cells scores at least as high, in float64.

        It is an estimate until ``calibrate`` has been called. It is meant for new rows:
        those of the fit score lower than new ones would.
        """
        rows = self._read(x)
        return rows.shaped(self._tail(self._comparable_scores(rows).flatten()))

    def _comparable_scores(self, rows: _Rows) -> Tensor:
        scores = self._model.scores(rows.values, rows.absent)
        return rows.shaped(self._model.comparable(scores, rows.absent))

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
        scores = self._comparable_scores(self._read(clean_x)).flatten()
        scores = scores[~scores.isnan()]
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

    def label_scores(self, x: Any, classes: Any) -> Tensor:
        """How much better another class explains each row than its own label does.

        Higher means that the label is more likely wrong. Above zero, another class is nearer.
        """
        rows, model = self._read(x), self._model
        if (known := labels.decode(model.classes)) is None:
            raise RuntimeError("label_scores needs classes. Call fit(x, classes=...) first.")
        if isinstance(classes, Tensor) and classes.shape == rows.given.shape[:-1]:
            classes = classes.flatten()
        given = labels.as_labels(by_row(classes, x, "classes"), len(rows.values))
        own = labels.places_of(given, known, rows.values.device)
        scores = rows.shaped(model.label_scores(rows.values, rows.absent, own))
        return _saturated(scores, rows.given.dtype)

    @torch.no_grad()
    def explain(self, x: Any) -> Tensor:
        """How far each cell lies above what the other cells of its row predict.

        The result is ``(..., p)``, in the order of the fitted columns. It is in standard
        deviations, so a clean cell is mostly within 3 of zero. A missing cell gives NaN.
        """
        rows = self._read(x)
        residuals = self._model.explain(rows.values, rows.absent)
        return _saturated(residuals.reshape(rows.given.shape), rows.given.dtype)

    @torch.no_grad()
    def report(self, frame: Any) -> Any:
        """A frame of the same library and index, that says which rows are odd and why.

        Its columns are ``score``, ``p_value``, ``flag``, and ``blame_1`` to ``blame_3``: the
        names of the cells that ``explain`` puts furthest out.
        """
        if not frames.is_frame(frame):
            raise TypeError(
                f"report takes a pandas, polars or Arrow frame, got {type(frame).__name__}. For "
                "other data call the detector, p_value and explain."
            )
        x = self._read(frame).given  # the frame is converted once
        scores, p_values = self(x).cpu().numpy(), self.p_value(x).cpu().numpy()
        columns = {"score": scores, "p_value": p_values, "flag": p_values <= self.false_alarm_rate}
        own = frames.labels_of(frame) or ()
        by_text = {str(label): label for label in own}
        names = [by_text[text] for text in labels.decode(self._model.labels) or ()] or own
        sizes, worst = self.explain(x).abs().nan_to_num(-1).topk(min(_BLAMED, len(names)))
        for k, places in enumerate(worst.where(sizes >= 0, -1).T.tolist()):
            columns[f"blame_{k + 1}"] = [None if place < 0 else names[place] for place in places]
        return frames.like(frame, columns)

    def _read(self, data: Any) -> _Rows:
        if not self.fitted:
            raise RuntimeError("The detector is not fitted. Call fit(x) or load_state_dict first.")
        model, plain = self._model, isinstance(data, Tensor)
        x = inputs.as_rows(data, len(model.unit), None if plain else labels.decode(model.labels))
        rows = x.to(model.unit.device).double().reshape(-1, x.shape[-1])
        if compat.is_exporting():  # such a graph cannot raise, and gives NaN
            return _Rows(rows, None, x)
        ignoring = (self.missing == "ignore" or model.tails.numel()) and not model.length.numel()
        bad = rows.isinf() if ignoring else ~rows.isfinite()
        if torch.compiler.is_compiling() or not compat.is_plain_eager(rows):
            message = f"A row holds NaN or infinity. Remove such rows{_OR_IGNORE}."
            rows = require(rows.unsqueeze(0), ~bad.unsqueeze(0), message).squeeze(0)
        elif bad.any():
            refuse_cells(rows, bad, data, labels.decode(model.labels), _OR_IGNORE)
        if ignoring and (absent := rows.isnan()).any():
            return _Rows(rows.where(~absent, 0), absent, x)
        return _Rows(rows, None, x)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def moved(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        target = fn(self._model.unit.new_empty(0, dtype=torch.float32)).device
        with torch.inference_mode(False):
            able = with_float64(target) == target
            self._model = Model(*map(moved if able else Tensor.cpu, self._model))
        return super()._apply(fn, recurse)

    def __sklearn_tags__(self) -> None:
        raise TypeError(_NOT_FOR_SKLEARN)

    def __sklearn_clone__(self) -> None:
        raise TypeError(_NOT_FOR_SKLEARN)

    def extra_repr(self) -> str:
        names: tuple[str, ...] = "false_alarm_rate", "standardize", "alpha", "null", "contamination"
        names += "normalize", "modes", "missing"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def _counted_rows(
    data: Tensor, x: Any, columns: frames.Columns, mask: Any, ignore_missing: bool
) -> Tensor:
    """Which rows of ``data``, the numbers of ``x``, to fit. They are checked."""
    counted = torch.ones_like(data[:, 0], dtype=torch.bool)
    if mask is not None:
        try:
            counted = inputs.as_mask(mask, data.shape[:1], data, x)
        except TypeError as error:
            raise TypeError(f"{error} Pass labels as classes=. {_NOT_FOR_SKLEARN}") from None
    bad = data.isinf() if ignore_missing else ~data.isfinite()
    refuse_cells(data, bad & counted.unsqueeze(1), x, columns, _OR_IGNORE)
    if ignore_missing:
        observed = ~data.isnan() & counted.unsqueeze(1)
        if empty := (~observed.any(0)).nonzero()[:, 0].tolist():
            names = frames.some_of([columns[k] if columns else k for k in empty])
            raise ValueError(f"The columns {names} of x have no value. Drop them.")
        counted = observed.any(1)
    if (count := int(counted.sum())) < 2:
        raise ValueError(f"x has {count} rows that count. Pass at least two.")
    return counted


def _saturated(values: Tensor, dtype: torch.dtype) -> Tensor:
    return transform.saturate(values.clamp_min(torch.finfo(dtype).min), dtype)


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
        device = with_float64(found["unit"].device)
    with torch.inference_mode(False):
        empty = Model.empty(device)
        copies = {name: t.detach().to(getattr(empty, name), copy=True) for name, t in found.items()}
        detector._model = empty._replace(**copies)
