"""The outlier detector."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .. import _options
from .._detect.data import Table
from .._detect.drift import Drift, Tally, compare
from .._detect.labelling import margins
from .._detect.model import Model
from .._detect.options import DetectorOptions
from .._detect.pipeline import fit_model
from .._detect.tensors import map_tensors
from .._fit import transform
from .._runtime import compat
from .._runtime.convert import with_float64
from .._solve.diagnosis import require
from .._tables import frames, inputs, labels, stream
from .._tables.faults import OR_IGNORE, refuse_cells
from .._tables.index import by_row
from .._tables.source import Source
from . import stored

_BLAMED = 3  # A report names so many columns.
_OPTIONS = (
    *("false_alarm_rate", "standardize", "alpha", "null", "contamination"),
    *("normalize", "modes", "missing", "model"),
)
_NOT_FOR_SKLEARN = (
    "OutlierDetector is a torch module. In scikit-learn use "
    "torchscatter.sklearn.RobustOutlierDetector or RobustCovariance."
)


class OutlierDetector(nn.Module):
    r"""Score rows by their squared distance from the clean part of a sample.

    With one class, the score of a row :math:`x` is

    .. math:: s(x) = (x - \mu)^\top \Sigma^{-1} (x - \mu),

    where :math:`\mu` and :math:`\Sigma` are those of ``robust_scatter(x, reweight=True)``, in
    float64, on columns in comparable units. With classes or modes it is the distance from the
    nearest one, as measured by one of two models.

    Data may be a tensor, an array, a memory map, a nested list, or a pandas, polars or Arrow
    frame. Whatever has labels is matched by label, and other columns are ignored. Results are
    tensors on the detector's device.

    Args:
        false_alarm_rate: ``predict`` flags the rows whose p-value is at most this.
        standardize: True divides each column by a robust spread. False leaves the units.
            ``"auto"`` standardises, unless the data is an embedding. Then it rescales only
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
        model: ``"table"`` fits a full Gaussian to each class. ``"embedding"`` suits the features
            of a network, and is better at telling unseen classes there. ``"auto"`` takes that for
            several classes or modes, if rows are normalised or look like an embedding: 128 columns
            or more, the middle 80% within a factor 30 in spread. ``fitted_model`` has the choice.

    Shape:
        - Input: :math:`(n, p)` to ``fit``, and :math:`(*, p)` to score.
        - Output: :math:`(*)`.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> detector = ts.OutlierDetector(false_alarm_rate=0.01).fit(x)
        >>> detector.predict([[0.0, 0.5, 0.0], [0.0, 8.0, 0.0]])
        tensor([False,  True])
        >>> detector.fitted_model
        'table'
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
        model: str = "auto",
    ) -> None:
        super().__init__()
        self.false_alarm_rate = _options.number("false_alarm_rate", false_alarm_rate, strict=True)
        self.standardize = standardize
        self.alpha = alpha
        self.null = null
        self.contamination = contamination
        self.normalize = normalize
        self.modes = modes
        self.missing = missing
        self.model = model
        self._fit_options()
        # The fit is no buffer: its sizes vary, and neither an average nor a cast of it is a fit.
        self._model: Model | None = None
        self._device = torch.empty(0).device
        self.register_load_state_dict_pre_hook(stored.migrate)

    def _fit_options(self) -> DetectorOptions:
        """The options, checked. A user may have changed them since the constructor did so."""
        options = DetectorOptions(
            model=_options.choice("model", self.model, ("auto", "table", "embedding")),
            standardize=_options.choice("standardize", self.standardize, (True, False, "auto")),
            alpha=_options.number("alpha", self.alpha),
            null=_options.choice("null", self.null, ("empirical", "gaussian")),
            contamination=(
                "auto"
                if _options.is_auto(self.contamination)
                else _options.number("contamination", self.contamination, 0.5, hint=" or 'auto'")
            ),
            normalize=_options.flag("normalize", self.normalize),
            modes="auto" if _options.is_auto(self.modes) else _options.count("modes", self.modes),
            ignore_missing=_options.choice("missing", self.missing, ("raise", "ignore")) != "raise",
        )
        if options.ignore_missing and options.normalize:
            raise ValueError("A row with missing cells has no length. Drop normalize or missing.")
        if options.ignore_missing and options.model == "embedding":
            raise ValueError("The embedding model takes no missing cells. Pass model='table'.")
        return options

    @property
    def fitted(self) -> bool:
        """Whether there is anything to score with."""
        return self._model is not None

    @property
    def fitted_model(self) -> str | None:
        """``"table"`` or ``"embedding"``: the model that scores. It is ``None`` before a fit."""
        return None if self._model is None else self._model.scorer.name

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
        if name in stored.FORMAT_1 and "_model" in vars(self):  # Release 0.1 had them as buffers.
            tensors = {} if self._model is None else stored.as_named(self._model)
            return tensors.get(name, self._empty(2 if name == "whitener" else 1))
        return super().__getattr__(name)

    def reset_parameters(self) -> None:
        """Forget the fit."""
        self._model = None

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(self, x: Any, mask: Any = None, *, classes: Any = None) -> "OutlierDetector":
        """Fit to rows of which up to about a fifth may be outliers.

        The detector moves to the device of ``x``, and forgets any calibration. If the fit fails,
        nothing changes.

        Args:
            x: ``(n, p)`` rows, or a loader or any other iterable of such batches. That is read
                once, into a temporary file, and gives the fit of the joined rows. Of a batch such
                as ``(x, y)``, the first item is taken, and of a dict its only matrix.
            mask: ``(n,)``, boolean: True for the rows that count.
            classes: One whole number or string a row. Each class gets an ellipsoid, and some
                labels may be wrong. For batches it may instead say where their labels are: a
                position, such as 1 for ``(x, y)``, a key, a column, or a function of the batch.

        Returns:
            The detector itself.
        """
        options = self._fit_options()
        source, classes = stream.open_rows(x, classes)
        try:
            counted, has_missing = source.counted_rows(mask, options.ignore_missing)
        except TypeError as error:
            raise TypeError(f"{error} Pass labels as classes=. {_NOT_FOR_SKLEARN}") from None
        table, known = as_table(source, counted, has_missing, classes)
        self._model = fit_model(table, options)._replace(columns=source.columns, classes=known)
        self._device = table.indices.device
        return self

    def forward(self, x: Any) -> Tensor:
        """The score of each row of ``(..., p)``: higher is more unusual. It is differentiable."""
        source = self._open(x)
        return transform.saturate(self._each(source, self._fitted().scores), source.like.dtype)

    @torch.no_grad()
    def p_value(self, x: Any) -> Tensor:
        """The chance that a new clean row with the same cells scores at least as high, in float64.

        It is an estimate until ``calibrate`` has been called. It is meant for new rows:
        those of the fit score lower than new ones would.
        """
        return self._each(self._open(x), self._fitted().p_values)

    def _scores_and_p_values(self, x: Any) -> tuple[Tensor, Tensor]:
        """``self(x)`` and ``p_value(x)``, in one pass."""
        source = self._open(x)
        model = self._fitted()

        def both(rows: Tensor, missing: "Tensor | None") -> Tensor:
            scores = model.scores(rows, missing)
            p_values = model.null.p_values(model.null.comparable(scores.detach(), missing))
            result = torch.stack([scores, p_values], 1)
            if missing is None:
                return result
            return result.where(~missing.all(1, keepdim=True), math.nan)

        scores, p_values = self._each(source, both).unbind(-1)
        return transform.saturate(scores, source.like.dtype), p_values.detach()

    @property
    def _known_classes(self) -> tuple[labels.Label, ...] | None:
        return self._fitted().classes

    def _comparable_scores(self, x: Any) -> Tensor:
        return self._each(self._open(x), self._fitted().comparable)

    def predict(self, x: Any) -> Tensor:
        """True for each row whose p-value is at most ``false_alarm_rate``."""
        return self.p_value(x) <= self.false_alarm_rate

    @torch.inference_mode(False)
    @torch.no_grad()
    def calibrate(self, clean_x: Any) -> "OutlierDetector":
        r"""Switch to conformal p-values, which are valid for any distribution.

        With :math:`m` calibration scores :math:`s_i`, a score :math:`s` gets the p-value
        :math:`(1 + \#\{i : s_i \ge s\}) / (m + 1)`.
        The rows also become the reference of ``drift``.

        Args:
            clean_x: Clean rows that the fit has not seen, or an iterable of batches of them.

        Returns:
            The detector itself.
        """
        model = self._fitted()
        scores, tally = self._summarise(clean_x)
        needed = math.ceil(round(1 / self.false_alarm_rate, 9)) - 1
        if tally is None or len(scores) == 0:
            raise ValueError(f"clean_x has no rows. Pass at least {needed}.")
        if len(scores) < needed:
            warnings.warn(
                f"With {len(scores)} calibration rows nothing can be flagged at a rate of "
                f"{self.false_alarm_rate}. Pass at least {needed}.",
                stacklevel=4,
            )
        null = model.null._replace(calibration=scores.sort().values)
        self._model = model._replace(null=null, tally=tally)
        return self

    @torch.no_grad()
    def drift(self, batch: Any) -> Drift:
        """Test whether a batch comes from the distribution of the calibration rows.

        These are two-sample permutation tests, so they are valid for any distribution and any
        sizes, provided that the rows are independent. The same batch always gets the same result.

        Args:
            batch: ``(..., p)`` rows, or an iterable of batches that are tested together.

        Returns:
            A named tuple. ``p_value`` is small if anything changed. ``parts`` maps each kind of
            change to its own p-value: ``"outliers"`` for more high scores, ``"bulk"`` for a shift
            of the ordinary rows, and with classes or modes, ``"classes"`` for another mix of them.

        Example:
            >>> import torch
            >>> import torchscatter as ts
            >>> generator = torch.Generator().manual_seed(0)
            >>> x, reference, today = torch.randn(3, 500, 4, generator=generator)
            >>> detector = ts.OutlierDetector().fit(x).calibrate(reference)
            >>> detector.drift(today).p_value < 0.01
            False
            >>> detector.drift(today + 0.5).parts["bulk"] < 0.01
            True
        """
        model = self._fitted()
        if model.null.calibration is None:
            raise RuntimeError(
                "drift compares a batch with the calibration rows, and there are none. Call "
                "calibrate(reference) first, with clean rows that the fit has not seen."
            )
        scores, tally = self._summarise(batch)
        if tally is None or len(scores) == 0:
            raise ValueError("batch has no rows. Pass at least one.")
        return compare(model.null.calibration, model.tally, scores, tally)

    def _summarise(self, data: Any) -> tuple[Tensor, Tally | None]:
        """The comparable scores and the tally of the rows that have any cell."""
        model = self._fitted()
        means = model.gaussians.means()
        scores = [self._empty()]
        total = None
        batches = map(stream.features_of, data) if stream.is_stream(data) else [data]
        for batch in batches:
            for _, rows, missing in self._chunks(self._open(batch)):
                found, by_class = model.scores_and_distances(rows, missing)
                found = model.null.comparable(found, missing)
                scores.append(found if missing is None else found[~missing.all(1)])
                tally = Tally.of(model.units.apply(rows)[0], missing, by_class.argmin(1), means)
                total = tally if total is None else total.plus(tally)
        return torch.cat(scores), total

    @torch.no_grad()
    def classify(self, x: Any) -> Any:
        """The label of the most probable class of each row, or else the number of its mode.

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
        r"""How much better another class explains each row than its own label :math:`y` does.

        .. math:: \log \max_{k \ne y} P(k \mid x) - \log P(y \mid x)

        Higher means that the label is more likely wrong. Above zero, ``classify`` differs from it.
        The probabilities allow for the sizes of the classes. For the fitted rows themselves,
        ``audit`` is more exact, since it judges each by a fit without it.
        """
        source = self._open(x)
        model = self._fitted()
        if model.classes is None:
            raise RuntimeError("label_scores needs classes. Call fit(x, classes=...) first.")
        if isinstance(classes, Tensor) and classes.shape == source.shape[:-1]:
            classes = classes.flatten()
        given = labels.as_labels(by_row(classes, x, "classes"), len(source))

        def score(rows: Tensor, missing: "Tensor | None", own: Tensor) -> Tensor:
            return margins(model.costs(rows, missing), own)

        scores = self._each(source, score, labels.places_of(given, model.classes, self._device))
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
        """A frame of the same library and index, that says which rows are unusual and why.

        Its columns are ``score``, ``p_value``, ``flag``, and ``blame_1`` to ``blame_3``: the
        names of the cells that ``explain`` puts furthest out.
        """
        if not frames.is_frame(frame):
            raise TypeError(
                f"report takes a pandas, polars or Arrow frame, got {type(frame).__name__}. For "
                "other data call the detector, p_value and explain."
            )
        source = self._open(frame)  # The frame is converted once.
        scores, p_values = (part.cpu().numpy() for part in self._scores_and_p_values(source))
        columns: dict[str, Any] = {
            "score": scores,
            "p_value": p_values,
            "flag": p_values <= self.false_alarm_rate,
        }
        own_names = frames.labels_of(frame) or ()
        by_text = {str(name): name for name in own_names}
        names = [by_text[str(text)] for text in self._fitted().columns or ()] or own_names
        sizes, worst = self.explain(source).abs().nan_to_num(-1).topk(min(_BLAMED, len(names)))
        for rank, indices in enumerate(worst.where(sizes >= 0, -1).T.tolist(), 1):
            columns[f"blame_{rank}"] = [None if index < 0 else names[index] for index in indices]
        return frames.like(frame, columns)

    def _open(self, data: Any) -> Source:
        model = self._fitted()
        if isinstance(data, Source):
            return data
        source = Source(data, model.columns)
        inputs.check_width(source.shape, len(model.units.unit))
        return source

    def _chunks(self, source: Source) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """Each part of the source, its checked rows, and their missing cells if they have any.

        The rows are in float64, with zero in a missing cell.
        """
        model = self._fitted()
        ignoring = self.missing == "ignore" or model.null.tails is not None
        ignoring = ignoring and model.takes_missing
        for part in source.chunks(model.scorer.row_width):
            rows = source.take(part).to(self._device).double()
            if compat.is_exporting():  # Such a graph cannot raise, and gives NaN.
                yield part, rows, None
                continue
            bad = rows.isinf() if ignoring else ~rows.isfinite()
            if torch.compiler.is_compiling() or not compat.is_plain_eager(rows):
                message = f"A row holds NaN or infinity. Remove such rows{OR_IGNORE}."
                rows = require(rows.unsqueeze(0), ~bad.unsqueeze(0), message).squeeze(0)
            else:
                refuse_cells(rows, bad, source.given, model.columns, OR_IGNORE, part.start)
            missing = rows.isnan() if ignoring else None
            if missing is not None and missing.any():
                yield part, rows.where(~missing, 0), missing
            else:
                yield part, rows, None

    def _each(self, source: Source, function: Callable[..., Tensor], *by_row: Tensor) -> Tensor:
        """``function(rows, missing, *by_row)`` of all ``_chunks``, in the shape of the rows.

        A row with no cells gets NaN.
        """
        results = []
        for part, rows, missing in self._chunks(source):
            result = function(rows, missing, *(values[part] for values in by_row))
            if missing is not None and result.ndim == 1:
                result = result.where(~missing.all(1), math.nan)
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
                self._model = map_tensors(move, self._model)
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
        names = (*_OPTIONS, "fitted_model") if self.fitted else _OPTIONS
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def as_table(
    source: Source, counted: Tensor, has_missing: bool, classes: Any
) -> tuple[Table, tuple[labels.Label, ...] | None]:
    """The ``counted`` rows with their classes, and the label of each class."""
    device = with_float64(counted.device)
    table = Table(source, counted.nonzero()[:, 0].to(device), None, has_missing)
    if classes is None:
        return table, None
    given = labels.as_labels(by_row(classes, source.given, "classes"), len(source), counted)
    known = tuple(labels.distinct(given))
    return table._replace(classes=labels.places_of(given, known, device)), known


def _saturated(values: Tensor, dtype: torch.dtype) -> Tensor:
    """The values in ``dtype``, clamped to its range at both ends."""
    return transform.saturate(values.clamp_min(torch.finfo(dtype).min), dtype)
