"""From a checked table to a model: prepare, select, take moments, hold out, and fit the null."""

import math
from typing import Any

import torch
from torch import Tensor

from .._math.scaled_f import ScaledF
from .._runtime.progress import stages
from . import null
from .copies import MAX_ANCHORS, find_copies, thinned
from .data import Data, DetectorOptions, Table
from .held_out import Fit, HeldOut, held_out
from .imputation import impute, readmit
from .model import Model
from .modes import find_modes
from .moments import class_moments, fit_gaussians, regularisation_for, with_lda
from .selection import select_one, select_several
from .suspects import GROUP, find_suspects

_TESTED_CELLS = 2**20  # narrow rows are cheap to score, and more of them sharpen the null


def fit_model(table: Table, options: DetectorOptions, again: bool = False) -> Model:
    """``again`` marks the second fit of a small table."""
    with stages("Fitting", 4, table.places) as bar:
        data = Data(table, options, lambda: bar.update(0))
        fit = fit_rows(data, tested := data.order[: max(MAX_ANCHORS, _TESTED_CELLS // data.p)], bar)
        if data.classes > 1 or data.holes or data.copies is not None:  # each costs more then
            tested = data.testable[:MAX_ANCHORS]
        plenty = data.n >= 8 * data.classes * data.p  # then a fifth of the rows is hardly missed
        fitted_null, odd = fit_null(fit, held_out(fit, tested, 5 if plenty else 10))
    # In a small table one group may outgrow the share that a fit survives, and show only in part.
    if not again and data.classes == 1 and GROUP < data.n <= 4 * GROUP and len(odd) > data.n / 10:
        places = table.places[torch.ones_like(fit.kept).index_fill_(0, odd, False)]
        return fit_model(table._replace(places=places, classes=None), options, again=True)
    location = fit.gaussians.location
    units = data.units._replace(pivot=data.units.pivot + data.units.unit * location)
    return Model(units, fit.gaussians._replace(location=0 * location), fitted_null)


def fit_rows(data: Data, tested: Tensor, bar: Any) -> Fit:
    """Three stages: modes and the copies of the ``tested`` rows, selection, and moments."""
    impute(data)
    if not data.labelled and data.options.modes != 1:
        data.set_classes(find_modes(data))
        impute(data)
    data.copies = find_copies(data, tested)
    bar.update()
    kept, distances = select_one(data) if data.classes == 1 else (select_several(data), None)
    kept = readmit(data, kept)
    bar.update()
    impute(data, kept, added := regularisation_for(data, data.distinct(kept)))
    found = class_moments(data, kept.nonzero()[:, 0])
    gaussians = with_lda(fit_gaussians(data, kept, found, added), found, added, data)
    bar.update()
    return Fit(data, kept, distances, found, added, gaussians)


def fit_null(fit: Fit, trial: HeldOut) -> tuple[null.Null, Tensor]:
    """The distribution of a clean score, and the rows that were set aside as suspects."""
    (at, scores, distances, theory, _), data, tails, table = trial, fit.data, None, None
    (rows, lengths), odd, options = data.read(at), at[:0], data.options
    white = fit.gaussians.whiten(data.take(at) if data.holes else rows.double())
    if options.ignore_missing:
        tails = null.fit_tails(scores, rows.isnan(), theory)
        scores = null.as_if_complete(tails, scores, rows.isnan())
    if lengths is not None:  # one more degree of freedom
        scores, distances = scores + lengths.square(), distances + lengths.square()
        white = torch.cat([white, lengths.unsqueeze(1)], 1)
        theory = ScaledF(theory.scale + 1, theory.dfn + 1, theory.dfd)
    if options.empirical:
        scores, censored = scores[once := thinned(data, at)], 0.0
        if options.contamination is None:
            suspects, censored = find_suspects(distances[once], white[once], theory)
            clean, odd = scores[~suspects], at[once][suspects]
        else:
            count = len(scores) - math.ceil(round(options.contamination * len(scores), 9))
            clean = scores.sort().values[: max(2, count)]
        share = 0.75 if data.classes == 1 else 0.15  # the lower scores may be a tighter class's
        table = null.fit_table(clean.cpu().numpy(), censored, theory, share)
    elif data.classes > 1:
        offsets, shares = (t.cpu().numpy() for t in (fit.gaussians.offsets, data.index.bincount()))
        table = null.tabulate_mixture(theory, offsets, shares / data.n)
    parts = (None if part is None else scores.new_tensor(part) for part in (table, tails))
    return null.Null(scores.new_tensor(theory), *parts), odd
