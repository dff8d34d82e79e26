"""The audit: one fit, its held-out scores for every row, and a search of each class."""

import math
from typing import Any

import torch
from torch import Tensor

from .._detect.copies import MAX_ANCHORS
from .._detect.data import Data, DetectorOptions
from .._detect.fitting import fit_null, fit_rows
from .._detect.held_out import Fit, held_out
from .._detect.model import Model
from .._nn.detector import OutlierDetector, as_table
from .._runtime.progress import stages
from .._tables import frames, labels
from .._tables.index import by_row
from .._tables.source import Source, chunk_rows
from .._tables.units import fit_units
from .crowds import common_whitener, search_class
from .result import Audit, Crowd, Origin

_FOLDS = 5  # every row is held out, so fewer than a fit takes; the null comes from the same folds


@torch.inference_mode(False)
@torch.no_grad()
def audit(x: Any, *, classes: Any = None, detector: OutlierDetector | None = None) -> Audit:
    """Find the outliers, the wrong labels and the crowds of a data set.

    Outlier and label scores come from fits without the row and its copies. It is a screen, which
    says where to look: it cannot prove that data is clean.

    Args:
        x: ``(n, p)`` features or a table: a tensor, an array, a memory map or a frame. A row
            that is not finite is flagged, with an infinite score, and takes no other part.
        classes: One whole number or string a row.
        detector: Gives the options, and is left as it is. By default rows are normalised if
            they look like an embedding.
    """
    if not isinstance(detector, OutlierDetector | None):
        raise TypeError(f"detector must be an OutlierDetector, got {type(detector).__name__}.")
    source = Source.of_table(x)
    options = (detector or OutlierDetector())._fit_options()
    usable = _usable_rows(source, options.ignore_missing)
    table, known = as_table(source, *source.counted_rows(usable, options.ignore_missing), classes)
    if detector is None:
        options = _suited(options, source, table.places)
    with stages("Auditing", 5, table.places) as bar:
        data = Data(table, options, lambda: bar.update(0))
        fit = fit_rows(data, data.order, bar)
        scores, p_values, verdicts, model = _judged(fit)
        bar.update()
        if options.normalize:  # a backdoor shows in the lengths too
            raw = options._replace(normalize=False, standardize=options.standardize is True)
            data = Data(table, raw, data.tick)
        crowd_scores, crowds = _crowds(data, fit.kept, known)

    def spread(values: Tensor, otherwise: Tensor | float) -> Tensor:
        whole = values.new_empty(len(source), device="cpu")
        whole[:] = otherwise
        return whole.index_copy_(0, table.places.cpu(), values.cpu())

    given = label_scores = suggested = None
    if known is not None:
        everyone = labels.as_labels(by_row(classes, x, "classes"), len(source))
        names = tuple(dict.fromkeys([*known, *everyone]))  # a class may have no usable row
        own = labels.places_of(everyone, names, torch.device("cpu"))
        margins, best = verdicts or (0 * scores, data.index)
        alone = margins.isinf()  # without this row, its class or every other one is empty
        label_scores = spread(margins.double().where(~alone, 0), 0)
        given = labels.at(names, own)
        suggested = labels.at(names, spread(best.where(~alone, data.index), own))
    rate, p_values = (detector or OutlierDetector()).false_alarm_rate, spread(p_values, 0)
    origin = Origin(source, model._replace(columns=frames.labels_of(x)), rate)
    return Audit(
        spread(scores, math.inf), p_values, p_values <= rate, given, label_scores, suggested,
        spread(crowd_scores, 0), crowds, origin,
    )  # fmt: skip


def _usable_rows(source: Source, ignore_missing: bool) -> Tensor:
    def usable(rows: Tensor) -> Tensor:
        finite = rows.isfinite()
        return (finite | rows.isnan()).all(1) & finite.any(1) if ignore_missing else finite.all(1)

    found = torch.cat([usable(source.take(at)) for at in source.chunks(source.shape[1])])
    if found.sum() < 2:
        raise ValueError(
            f"x has {found.sum()} rows without NaN or infinity. Pass at least two, or for a table "
            "with holes, detector=OutlierDetector(missing='ignore')."
        )
    return found


def _suited(options: DetectorOptions, source: Source, places: Tensor) -> DetectorOptions:
    sample = source.take(places[:: max(1, len(places) // 1024)]).to(places.device).double()
    return options._replace(normalize=fit_units(sample, 0, False, "auto")[1])


def _judged(fit: Fit) -> tuple[Tensor, Tensor, list[Tensor], Model]:
    """The scores, p-values and any label verdicts of all rows, in their order; and the model."""
    data = fit.data
    trial = held_out(fit, data.order, _FOLDS, labels=data.labelled and data.classes > 1)
    back = trial.rows.argsort()
    scores, distances = trial.scores[back], trial.distances[back]
    some = data.testable[: max(MAX_ANCHORS, 2 * chunk_rows(data.p))]
    sample = trial._replace(rows=some, scores=scores[some], distances=distances[some])
    null = fit_null(fit, sample)[0]
    comparable = torch.empty_like(scores)
    for at in torch.arange(data.n, device=data.device).split(chunk_rows(data.p)):
        rows, lengths = data.read(at)
        scores[at] += 0 if lengths is None else lengths.square()
        comparable[at] = null.comparable(scores[at], rows.isnan() if data.holes else None)
    model = Model(data.units, fit.gaussians, null)
    return scores, null.p_values(comparable), [part[back] for part in trial.labels], model


def _crowds(data: Data, kept: Tensor, known: tuple[Any, ...] | None) -> tuple[Tensor, list[Crowd]]:
    """Of each class. Modes are no classes: a crowd may well be one."""
    scores, crowds, places = data.units.unit.new_empty(data.n), [], data.table.places
    whitener = common_whitener(data, kept)
    for label, members in zip(known, data.members, strict=True) if known else [(None, data.order)]:
        scores[members], splits = search_class(data, members, whitener)
        rows = places[members].cpu()
        for split in splits:
            crowd = rows[split.members.cpu()]
            crowds.append(Crowd(label, crowd, split.strength, rows, split.positions.cpu()))
    return scores, sorted(crowds, key=lambda crowd: -crowd.strength)
