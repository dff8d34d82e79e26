"""From a checked table to a model: prepare, select, take moments, hold out, and fit the null."""

import math

import torch
from scipy import special
from torch import Tensor

from .._math.scaled_f import ScaledF
from .._runtime.operators import unrecorded
from .._runtime.progress import progress_bar
from . import held_out, null
from .copies import MAX_ANCHORS, find_copies, thinned
from .data import Data, DetectorOptions, Table
from .imputation import impute, readmit
from .model import Gaussians, Model
from .modes import find_modes
from .moments import class_moments, fit_gaussians, regularisation_for, with_lda
from .selection import select_one, select_several
from .suspects import GROUP, find_suspects

_TESTED_CELLS = 2**20  # narrow rows are cheap to score, and more of them sharpen the null


def fit_model(table: Table, options: DetectorOptions, again: bool = False) -> Model:
    """A fit that lasts shows which of its stages it has reached."""
    bar = progress_bar("Fitting", total=4, bar_format="{desc}: |{bar}| {n} of {total}, {elapsed}")
    with bar, unrecorded(table.places), special.errstate(all="ignore"):
        data = Data(table, options, lambda: bar.update(0))
        tested = data.order[: max(MAX_ANCHORS, _TESTED_CELLS // data.p)]
        impute(data)
        if not data.labelled and options.modes != 1:
            data.set_classes(find_modes(data))
            impute(data)
        data.copies = find_copies(data, tested)
        if data.classes > 1 or data.holes or data.copies is not None:  # each costs more then
            tested = tested[:MAX_ANCHORS]
        bar.update()

        kept, distances = select_one(data) if data.classes == 1 else (select_several(data), None)
        kept = readmit(data, kept)
        bar.update()

        added = regularisation_for(data, data.distinct(kept))
        impute(data, kept, added)
        found = class_moments(data, kept.nonzero()[:, 0])
        fit = with_lda(fit_gaussians(data, kept, found, added), found, added, data)
        bar.update()

        if distances is None or data.holes:
            trial = held_out.by_folds(data, kept, tested, found, added)
        else:
            trial = held_out.by_downdating(data, fit, kept, tested, added.ridge, distances)
        fitted_null, odd = _fit_null(data, fit, trial)
    # In a small table one group may outgrow the share that a fit survives. It shows once part of
    # the group is gone.
    if not again and data.classes == 1 and GROUP < data.n <= 4 * GROUP and len(odd) > data.n / 10:
        places = table.places[torch.ones_like(kept).index_fill_(0, odd, False)]
        return fit_model(table._replace(places=places, classes=None), options, again=True)
    units = data.units._replace(pivot=data.units.pivot + data.units.unit * fit.location)
    return Model(units, fit._replace(location=0 * fit.location), fitted_null)


def _fit_null(data: Data, fit: Gaussians, trial: held_out.HeldOut) -> tuple[null.Null, Tensor]:
    """The distribution of a clean score, and the rows that were set aside as suspects."""
    (at, scores, distances, law), options, tails, table = trial, data.options, None, None
    (rows, lengths), odd = data.read(at), at[:0]
    white = fit.whiten(data.take(at) if data.holes else rows.double())
    if options.ignore_missing:
        tails = null.fit_tails(scores, rows.isnan(), law)
        scores = null.as_if_complete(tails, scores, rows.isnan())
    if lengths is not None:  # one more degree of freedom
        scores, distances = scores + lengths.square(), distances + lengths.square()
        white = torch.cat([white, lengths.unsqueeze(1)], 1)
        law = ScaledF(law.scale + 1, law.dfn + 1, law.dfd)
    if options.empirical:
        once = thinned(data, at)
        scores, censored = scores[once], 0.0
        if options.contamination is None:
            suspects, censored = find_suspects(distances[once], white[once], law)
            clean, odd = scores[~suspects], at[once][suspects]
        else:
            count = len(scores) - math.ceil(round(options.contamination * len(scores), 9))
            clean = scores.sort().values[: max(2, count)]
        share = 0.75 if data.classes == 1 else 0.15  # the lower scores may be a tighter class's
        table = null.fit_table(clean.cpu().numpy(), censored, law, share)
    elif data.classes > 1:
        offsets, shares = (t.cpu().numpy() for t in (fit.offsets, data.index.bincount()))
        table = null.tabulate_mixture(law, offsets, shares / data.n)
    parts = (None if part is None else scores.new_tensor(part) for part in (table, tails))
    return null.Null(scores.new_tensor(law), *parts), odd
