"""From a checked table to a fitted model. The detector and the audit both run these stages."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from .._math.scaled_f import ScaledF
from .._runtime.progress import stages
from .._tables.source import chunk_rows
from . import null
from .copies import MAX_ANCHORS, find_copies, thinned
from .data import Data, Table
from .embedding import EMBEDDING
from .imputation import impute_robustly
from .labelling import Blend, Verdicts, fit_blend
from .model import Model
from .modes import find_modes
from .options import DetectorOptions, ModelName
from .stages import Fit, HeldOut, Method
from .suspects import find_suspects
from .table import TABLE

_METHODS: dict[ModelName, Method] = {"table": TABLE, "embedding": EMBEDDING}
_STAGES = 4  # of the progress bar: prepare, select, fit, hold out
_TESTED_CELLS = 2**20  # Narrow rows are cheap to score, and more of them sharpen the null.
_FEW_FOLDS = 5
_MANY_FOLDS = 10
_PLENTY = 8  # With so many rows a column in each class, a fifth of the rows is hardly missed.
_ONE_CLASS_TAIL = 0.75  # One distribution describes this top share of one ellipsoid's scores.
_CLASSES_TAIL = 0.15  # With classes, the lower scores may be those of a tighter class.


class Judged(NamedTuple):
    """What held-out fits say of every row. The tensors are ``(n,)``, in the rows' order."""

    fit: Fit
    model: Model
    scores: Tensor
    p_values: Tensor
    verdicts: Verdicts | None  # None unless there are at least two labels


def fit_model(table: Table, options: DetectorOptions) -> Model:
    """Fit a detector."""
    with stages("Fitting", _STAGES, table.indices) as bar:
        data = Data.of(table, options, tick=lambda: bar.update(0))
        tested = data.order[: max(MAX_ANCHORS, _TESTED_CELLS // data.p)]
        method, fit = _select_and_fit(data, tested, bar)
        data = fit.data
        if data.classes > 1 or data.has_missing or data.copies is not None:  # Each row costs more.
            tested = data.testable[:MAX_ANCHORS]
        folds = _FEW_FOLDS if data.n >= _PLENTY * data.classes * data.p else _MANY_FOLDS
        return _finish(method, fit, tested, method.held_out(fit, tested, folds))[0]


def judge_rows(table: Table, options: DetectorOptions) -> Judged:
    """Fit a detector, and score every row by a fit without it. The null is from the same folds."""
    with stages("Auditing", _STAGES, table.indices) as bar:
        data = Data.of(table, options, tick=lambda: bar.update(0))
        method, fit = _select_and_fit(data, data.order, bar)
        data = fit.data
        everyone = torch.arange(data.n, device=data.device)
        held = method.held_out(fit, everyone, _FEW_FOLDS)
        sample = data.testable[: max(MAX_ANCHORS, 2 * chunk_rows(data.p))]
        model, blend = _finish(method, fit, sample, held.take(sample))

        scores = held.scores.clone()
        p_values = torch.empty_like(scores)
        chunks = everyone.split(chunk_rows(data.p))
        for indices in chunks:
            rows, lengths = data.read(indices)
            if lengths is not None:
                scores[indices] += lengths.square()
            missing = rows.isnan() if data.has_missing else None
            p_values[indices] = model.null.p_values(model.null.comparable(scores[indices], missing))
        verdicts = None
        if blend is not None and held.evidence is not None:
            parts = [blend.verdicts(held.evidence.take(indices)) for indices in chunks]
            verdicts = Verdicts(*map(torch.cat, zip(*parts, strict=True)))
    return Judged(fit, model, scores, p_values, verdicts)


def choose_model(data: Data) -> ModelName:
    """``"auto"`` takes the embedding model for an embedding with several classes or modes."""
    if data.options.model != "auto":
        return data.options.model
    suits = data.looks_like_embedding and data.classes > 1 and not data.options.ignore_missing
    return "embedding" if suits else "table"


def _select_and_fit(data: Data, tested: Tensor, bar: tqdm) -> tuple[Method, Fit]:
    """Find modes, choose the model, find the ``tested`` rows' near-duplicates, select and fit."""
    data = impute_robustly(data)
    if not data.labelled and data.options.modes != 1:
        data = impute_robustly(data.with_classes(find_modes(data)))
    method = _METHODS[choose_model(data)]
    data = replace(data, dtype=method.dtype)
    data.check_scatter()
    data = replace(data, copies=find_copies(data, tested))
    bar.update()
    selection = method.select(data)
    bar.update()
    fit = method.fit(data, selection)
    bar.update()
    return method, fit


def _finish(method: Method, fit: Fit, tested: Tensor, held: HeldOut) -> tuple[Model, Blend | None]:
    """Fit the null and the classifier to the held-out results of random rows."""
    model = Model(fit.data.units, held.scorer, _fit_null(fit, tested, held))
    blend = None
    if fit.linear is not None and held.evidence is not None:
        blend = fit_blend(held.evidence, fit.data.index.bincount(), method.distance_shift)
        model = model._replace(classifier=blend.classifier(fit.linear.discriminant()))
    return model.centred(), blend


def _fit_null(fit: Fit, tested: Tensor, held: HeldOut) -> null.Null:
    """The distribution of a clean score."""
    data = fit.data
    options = data.options
    scores = held.scores
    distances = held.distances
    theory = held.theory
    rows, lengths = data.read(tested)
    white = held.scorer.gaussians.whiten(data.take(tested) if data.has_missing else rows.double())
    tails = None
    if options.ignore_missing:
        tails = null.fit_tails(scores, rows.isnan(), theory)
        scores = null.as_if_complete(tails, scores, rows.isnan())
    if lengths is not None:  # The length is one more degree of freedom.
        scores = scores + lengths.square()
        distances = distances + lengths.square()
        white = torch.cat([white, lengths.unsqueeze(1)], 1)
        theory = ScaledF(theory.scale + 1, theory.dfn + 1, theory.dfd)

    table = None
    if options.null == "empirical":
        distinct = thinned(data, tested)
        scores = scores[distinct]
        censored = 0.0
        if options.contamination == "auto":
            is_suspect, censored = find_suspects(distances[distinct], white[distinct], theory)
            clean = scores[~is_suspect]
        else:
            dirty = math.ceil(round(options.contamination * len(scores), 9))
            clean = scores.sort().values[: max(2, len(scores) - dirty)]
        share = _ONE_CLASS_TAIL if data.classes == 1 else _CLASSES_TAIL
        table = null.fit_table(clean.cpu().numpy(), censored, theory, share)
    elif data.classes > 1:
        offsets = held.scorer.gaussians.offsets.cpu().numpy()
        table = null.tabulate_mixture(theory, offsets, data.index.bincount().cpu().numpy() / data.n)
    return null.Null(
        theory=scores.new_tensor(theory),
        table=None if table is None else scores.new_tensor(table),
        tails=None if tails is None else scores.new_tensor(tails),
    )
