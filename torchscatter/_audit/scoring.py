"""Read an audit's input, and score each row by a detector that was fitted without it.

This is the only part of the audit that calls the detector's stages.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._detect.copies import MAX_ANCHORS
from .._detect.data import Data, DetectorOptions
from .._detect.fitting import fit_null, fit_rows
from .._detect.held_out import Fit, held_out
from .._detect.model import Model
from .._detect.moments import class_moments
from .._nn.detector import OutlierDetector, as_table
from .._runtime.progress import stages
from .._tables import frames, labels
from .._tables.index import by_row
from .._tables.source import Source, chunk_rows
from .._tables.units import fit_units

_FOLDS = 5  # Every row is held out, so this is fewer than a fit takes.


class Rows(Protocol):
    """The usable rows in comparable units, numbered from 0, with missing values filled in."""

    n: int
    p: int
    device: torch.device
    dtype: torch.dtype
    order: Tensor  # (n,): a fixed random permutation
    sample_size: int  # how many rows a covariance needs

    def take(self, indices: Tensor, /) -> Tensor:
        """These rows."""

    def chunks(self, indices: Tensor, /) -> Iterator[tuple[Tensor, Tensor]]:
        """Parts of ``indices`` that are small enough to work on, each with its rows."""


class Labelling(NamedTuple):
    """The given labels and what held-out fits say of them. Tensors are ``(n,)``, on the CPU."""

    names: tuple[labels.Label, ...]  # every label; those without a usable row come last
    given: Tensor  # indices into ``names``
    suggested: Tensor  # indices into ``names``
    scores: Tensor  # above zero, the suggested class differs from the given one


class Scored(NamedTuple):
    """What the detector says of each of the ``n`` rows of the input, of which ``m`` are usable."""

    source: Source  # the input, as it came
    usable: Tensor  # (m,), on the CPU: the index in ``source`` of each row of ``rows``
    scores: Tensor  # (n,), on the CPU; infinite for a row that is not usable
    p_values: Tensor  # (n,), on the CPU
    flags: Tensor  # (n,), on the CPU
    labelling: Labelling | None  # None without classes
    false_alarm_rate: float
    fitted_model: str  # "table" or "embedding"
    model: Model  # of all rows, for ``explain`` and ``columns``
    rows: Rows  # as the detector sees them, so at unit length if it normalises
    unnormalised_rows: Rows  # with their lengths, in which a backdoor shows too
    members: dict[labels.Label | None, Tensor]  # each class's indices in ``rows``, in random order
    pooled_covariance: Tensor  # (p, p): of the clean ``unnormalised_rows``, within their classes

    def for_all_rows(self, values: Tensor, otherwise: Tensor | float) -> Tensor:
        """Spread ``(m,)`` values of the usable rows over all ``n`` rows, on the CPU."""
        return _for_all_rows(values, otherwise, self.usable, len(self.source))


def score_rows(x: Any, classes: Any, detector: OutlierDetector | None) -> Scored:
    """Check the arguments of ``audit``, and give the held-out scores of every row."""
    if not isinstance(detector, OutlierDetector | None):
        raise TypeError(f"detector must be an OutlierDetector, got {type(detector).__name__}.")
    source = Source.of_table(x)
    options = (detector or OutlierDetector())._fit_options()
    usable = _usable_rows(source, options.ignore_missing)
    table, known = as_table(source, *source.counted_rows(usable, options.ignore_missing), classes)
    if detector is None:
        options = _suited(options, source, table.places)
    with stages("Auditing", 4, table.places) as bar:
        data = Data(table, options, lambda: bar.update(0))
        fit = fit_rows(data, data.order, bar)
        scores, p_values, verdicts, model = _judged(fit)
        bar.update()
    data.tick = lambda: None
    raw = data
    if options.normalize:
        raw_options = options._replace(normalize=False, standardize=options.standardize is True)
        raw = Data(table, raw_options, data.tick)
    indices = table.places.cpu()
    count = len(source)
    labelling = None
    members: dict[labels.Label | None, Tensor] = {None: data.order}
    if known is not None:
        members = dict(zip(known, data.members, strict=True))
        everyone = labels.as_labels(by_row(classes, x, "classes"), count)
        names = tuple(dict.fromkeys([*known, *everyone]))
        given = labels.places_of(everyone, names, torch.device("cpu"))
        margins, best = verdicts or (torch.zeros_like(scores), data.index)
        alone = margins.isinf()  # Without this row, its class or every other one is empty.
        labelling = Labelling(
            names=names,
            given=given,
            suggested=_for_all_rows(best.where(~alone, data.index), given, indices, count),
            scores=_for_all_rows(margins.double().where(~alone, 0), 0, indices, count),
        )
    rate = (detector or OutlierDetector()).false_alarm_rate
    p_values = _for_all_rows(p_values, 0, indices, count)
    return Scored(
        source=source,
        usable=indices,
        scores=_for_all_rows(scores, math.inf, indices, count),
        p_values=p_values,
        flags=p_values <= rate,
        labelling=labelling,
        false_alarm_rate=rate,
        fitted_model="embedding" if data._embedding else "table",
        model=model._replace(columns=frames.labels_of(x)),
        rows=data,
        unnormalised_rows=raw,
        members=members,
        pooled_covariance=class_moments(raw, raw.fair_sample(fit.kept, 2 * raw.sample_size)).pooled,
    )


def _for_all_rows(values: Tensor, otherwise: Tensor | float, usable: Tensor, count: int) -> Tensor:
    whole = values.new_empty(count, device="cpu")
    whole[:] = otherwise
    return whole.index_copy_(0, usable, values.cpu())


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
