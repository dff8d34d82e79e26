"""The outlier detector."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _options
from .._detect.data import DetectorOptions, Table
from .._detect.fitting import fit_model
from .._detect.model import Model, margins
from .._fit import transform
from .._runtime import compat
from .._runtime.convert import with_float64
from .._solve.diagnosis import require
from .._tables import frames, inputs, labels
from .._tables.faults import OR_IGNORE, refuse_cells
from .._tables.index import by_row
from .._tables.source import Source
from . import stored

_BLAMED = 3  # columns in a report
_NOT_FOR_SKLEARN = (
    "OutlierDetector is a torch module. In scikit-learn use "
    "torchscatter.sklearn.RobustOutlierDetector or RobustCovariance."
)


class OutlierDetector(nn.Module):
    """Score rows by their squared distance from the clean part of a sample.

    One ellipsoid is ``robust_scatter(x, reweight=True)``, in float64, on columns in comparable
    units. Data may be a tensor, an array, a memory map, a nested list, or a pandas, polars or
    Arrow frame. Whatever has labels is matched by label, and other columns are ignored. Results
    are tensors on the detector's device.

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
        modes: How many ellipsoids to fit when there are no classes; ``"auto"`` takes up to one for
            each 100 rows. A mode can adopt a cluster of outliers, so use it on mostly clean data.
        missing: ``"ignore"`` fits and scores each row on the cells that it has. A row with
            none scores NaN and is not flagged.
    """

    _version = stored.FORMAT

    def __init__(
        self,
        false_alarm_rate: float = 0.01,
        standardize: bool | str = "auto",
        *,
        alpha: float = 0.3,
        null: str = "empirical",
        contamination: float | str = "auto",
        normalize: bool = False,
        modes: int | str = 1,
        missing: str = "raise",
    ) -> None:
        super().__init__()
        self.false_alarm_rate = _options.number("false_alarm_rate", false_alarm_rate, strict=True)
        self.standardize, self.alpha, self.null = standardize, alpha, null
        self.contamination, self.normalize = contamination, normalize
        self.modes, self.missing = modes, missing
        self._fit_options()
        # Not buffers: a fit changes their sizes, and neither an average nor a cast of it is a fit.
        self._model: Model | None = None
        self._device = torch.empty(0).device
        self.register_load_state_dict_pre_hook(_migrate)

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
            modes=None if _options.is_auto(self.modes) else _options.count("modes", self.modes),
            ignore_missing=ignore,
        )

    @property
    def fitted(self) -> bool:
        """Whether there is anything to score with."""
        return self._model is not None

    def _fitted(self) -> Model:
        if self._model is None:
            raise RuntimeError("The detector is not fitted. Call fit(x) or load_state_dict first.")
        return self._model

    def _empty(self, axes: int = 1) -> Tensor:
        return torch.empty([0] * axes, dtype=torch.float64, device=self._device)

    @property
    def location(self) -> Tensor:
        """``(p,)``: the mean of the clean rows, in the units of ``x``. Empty before a fit.

        With ``normalize``, this and the covariance are those of the rows at unit length.
        """
        return self._empty() if self._model is None else self._model.units.pivot

    @property
    def covariance(self) -> Tensor:
        """``(p, p)``: what scores are measured with; pooled, for classes. Empty before a fit."""
        return self._empty(2) if self._model is None else self._model.covariance()

    def __getattr__(self, name: str) -> Any:
        if name in stored.FORMAT_1 and "_model" in vars(self):  # release 0.1 had them as buffers
            tensors = {} if self._model is None else stored.as_named(self._model)
            return tensors.get(name, self._empty(2 if name == "whitener" else 1))
        return super().__getattr__(name)

    def reset_parameters(self) -> None:
        """Forget the fit."""
        self._model = None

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
                labels may be wrong. A score is then that of the nearest class.
        """
        options, source = self._fit_options(), Source.of_table(x)
        try:
            counted, holes = source.counted_rows(mask, options.ignore_missing)
        except TypeError as error:
            raise TypeError(f"{error} Pass labels as classes=. {_NOT_FOR_SKLEARN}") from None
        table, known = as_table(source, counted, holes, classes)
        model = fit_model(table, options)._replace(columns=frames.columns_of(x), classes=known)
        self._model, self._device = model, table.places.device
        return self

    def forward(self, x: Any) -> Tensor:
        """The score of each row of ``(..., p)``: higher is odder. Differentiable."""
        source = self._open(x)
        return transform.saturate(self._each(source, self._fitted().scores), source.like.dtype)

    @torch.no_grad()
    def p_value(self, x: Any) -> Tensor:
        """The chance that a new clean row with the same cells scores at least as high, in float64.

        It is an estimate until ``calibrate`` has been called. It is meant for new rows:
        those of the fit score lower than new ones would.
        """
        model = self._fitted()
        return self._each(self._open(x), lambda *part: model.null.p_values(model.comparable(*part)))

    def _comparable_scores(self, x: Any) -> Tensor:
        return self._each(self._open(x), self._fitted().comparable)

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
        model, scores = self._fitted(), self._comparable_scores(clean_x).flatten()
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
        self._model = model._replace(null=model.null._replace(calibration=scores.sort().values))
        return self

    @torch.no_grad()
    def classify(self, x: Any) -> Any:
        """The label of the class that suits each row best, or else the number of its mode.

        Whole numbers come as a tensor, and strings as a NumPy array of objects.
        """
        model = self._fitted()
        if model.classes is None and self.modes == 1 and len(model.gaussians.offsets) == 1:
            raise RuntimeError("classify needs classes or modes. Call fit(x, classes=...) first.")
        best = self._each(self._open(x), lambda *part: model.costs(*part).argmin(1).double())
        if best.isnan().any():
            raise ValueError("A row of x has no cells, and so no class. Leave such rows out.")
        return best.long() if model.classes is None else labels.at(model.classes, best.long())

    def label_scores(self, x: Any, classes: Any) -> Tensor:
        """How much better another class explains each row than its own label does.

        Higher means that the label is more likely wrong. Above zero, ``classify`` differs from it.
        """
        source, model = self._open(x), self._fitted()
        if model.classes is None:
            raise RuntimeError("label_scores needs classes. Call fit(x, classes=...) first.")
        if isinstance(classes, Tensor) and classes.shape == source.shape[:-1]:
            classes = classes.flatten()
        given = labels.as_labels(by_row(classes, x, "classes"), len(source))
        own = labels.places_of(given, model.classes, self._device)
        scores = self._each(source, lambda *part: margins(model.costs(*part[:2]), part[2]), own)
        return _saturated(scores, source.like.dtype)

    @torch.no_grad()
    def explain(self, x: Any) -> Tensor:
        """How far each cell lies above what the other cells of its row predict.

        The result is ``(..., p)``, in the order of the fitted columns. It is in standard
        deviations, so a clean cell is mostly within 3 of zero. A missing cell gives NaN.
        """
        source = self._open(x)
        return _saturated(self._each(source, self._fitted().explain), source.like.dtype)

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
        x = self._open(frame)  # the frame is converted once
        scores, p_values = self(x).cpu().numpy(), self.p_value(x).cpu().numpy()
        columns = {"score": scores, "p_value": p_values, "flag": p_values <= self.false_alarm_rate}
        own = frames.labels_of(frame) or ()
        by_text = {str(label): label for label in own}
        names = [by_text[text] for text in self._fitted().columns or ()] or own
        sizes, worst = self.explain(x).abs().nan_to_num(-1).topk(min(_BLAMED, len(names)))
        for k, places in enumerate(worst.where(sizes >= 0, -1).T.tolist()):
            columns[f"blame_{k + 1}"] = [None if place < 0 else names[place] for place in places]
        return frames.like(frame, columns)

    def _open(self, data: Any) -> Source:
        model = self._fitted()
        if isinstance(data, Source):
            return data
        source = Source(data, model.columns)
        inputs.check_width(source.shape, len(model.units.unit))
        return source

    def _each(self, source: Source, function: Callable[..., Tensor], *by_row: Tensor) -> Tensor:
        """``function(rows, absent, *by_row)``, a chunk at a time, in the shape of the rows.

        The rows are checked, and are in float64 with zero in an absent cell. One with no cells
        gets NaN.
        """
        model, results = self._fitted(), []
        ignoring = self.missing == "ignore" or model.null.tails is not None
        ignoring = ignoring and model.units.length is None and model.gaussians.background is None
        for at in source.chunks(model.gaussians.row_width):
            rows, absent = source.take(at).to(self._device).double(), None
            bad = rows.isinf() if ignoring else ~rows.isfinite()
            if compat.is_exporting():  # such a graph cannot raise, and gives NaN
                ignoring = False
            elif torch.compiler.is_compiling() or not compat.is_plain_eager(rows):
                message = f"A row holds NaN or infinity. Remove such rows{OR_IGNORE}."
                rows = require(rows.unsqueeze(0), ~bad.unsqueeze(0), message).squeeze(0)
            else:
                refuse_cells(rows, bad, source.given, model.columns, OR_IGNORE, at.start)
            if ignoring and (holes := rows.isnan()).any():
                rows, absent = rows.where(~holes, 0), holes
            result = function(rows, absent, *(values[at] for values in by_row))
            if absent is not None and result.ndim == 1:
                result = result.where(~absent.all(1), math.nan)
            results.append(result)
        joined = results[0] if len(results) == 1 else torch.cat(results)
        return joined.reshape((*source.shape[:-1], *joined.shape[1:]))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def moved(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        # An unfitted detector has nothing to copy, even from the meta device.
        origin = "cpu" if self._model is None and self._device.type == "meta" else self._device
        target = fn(torch.empty(0, dtype=torch.float32, device=origin)).device
        self._device = with_float64(target)
        if self._model is not None:
            with torch.inference_mode(False):
                move = moved if self._device == target else Tensor.cpu
                self._model = stored.map_tensors(move, self._model)
        return super()._apply(fn, recurse)

    def get_extra_state(self) -> Tensor:
        """The fit, as bytes. ``state_dict`` calls this."""
        if self._model is None or self._device.type == "meta":
            return torch.empty(0, dtype=torch.uint8, device="cpu")
        return stored.pack(stored.as_named(self._model))

    def set_extra_state(self, state: Tensor) -> None:
        """Take over such a fit. ``load_state_dict`` calls this."""
        device = with_float64(state.device) if self._device.type == "meta" else self._device
        with torch.inference_mode(False):
            self._model = stored.from_named(stored.unpack(state), device) if len(state) else None
        self._device = device

    def __sklearn_tags__(self) -> None:
        raise TypeError(_NOT_FOR_SKLEARN)

    def __sklearn_clone__(self) -> None:
        raise TypeError(_NOT_FOR_SKLEARN)

    def extra_repr(self) -> str:
        names: tuple[str, ...] = "false_alarm_rate", "standardize", "alpha", "null", "contamination"
        names += "normalize", "modes", "missing"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def as_table(
    source: Source, counted: Tensor, holes: bool, classes: Any
) -> tuple[Table, tuple[labels.Label, ...] | None]:
    """The ``counted`` rows with the places of their ``classes``, and the labels in those places."""
    device, known, index = with_float64(counted.device), None, None
    if classes is not None:
        given = labels.as_labels(by_row(classes, source.given, "classes"), len(source), counted)
        index = labels.places_of(given, known := tuple(labels.distinct(given)), device)
    return Table(source, counted.nonzero()[:, 0].to(device), index, holes), known


def _saturated(values: Tensor, dtype: torch.dtype) -> Tensor:
    return transform.saturate(values.clamp_min(torch.finfo(dtype).min), dtype)


def _migrate(
    detector: OutlierDetector,
    state: dict[str, Any],
    prefix: str,
    metadata: dict[str, Any],
    _strict: bool,
    missing_keys: list[str],
    *_: Any,
) -> None:
    """Bring formats 1 and 2 up to date. The keys tell them, since metadata is often lost."""
    _options.check_format("OutlierDetector", metadata.get("version", 1), stored.FORMAT)
    found = {name: state.pop(prefix + name) for name in stored.FORMAT_2 if prefix + name in state}
    wanted = stored.FORMAT_1 if set(found) <= set(stored.FORMAT_1) else stored.FORMAT_2
    if found and (absent := [prefix + name for name in wanted if name not in found]):
        missing_keys += absent
    elif found:
        state[prefix + "_extra_state"] = stored.pack(found).to(found["unit"].device)
