"""Read an audit's input, and score each row by a detector that was fitted without it.

This is the only part of the audit that calls the detector's stages.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._detect.data import Data, Table
from .._detect.labelling import Verdicts
from .._detect.model import Model
from .._detect.moments import class_moments
from .._detect.options import DetectorOptions
from .._detect.pipeline import judge_rows
from .._nn.detector import OutlierDetector, as_table
from .._tables import labels, stream
from .._tables.index import by_row
from .._tables.source import Source
from .._tables.units import fit_units

_PROBES = 1024  # So many rows show whether the columns are those of an embedding.

# The usable rows in comparable units, numbered from 0, with missing values filled in.
Rows = Data


class Labelling(NamedTuple):
    """The given labels and what held-out fits say of them. Tensors are on the CPU."""

    names: tuple[labels.Label, ...]  # every label; those without a usable row come last
    given: Tensor  # indices into ``names``
    suggested: Tensor  # indices into ``names``
    scores: Tensor  # above zero, the suggested class differs from the given one
    candidates: Tensor  # (n, c): the given class, then up to 7 others from the most probable down
    log_probabilities: Tensor  # (n, c): of those, from the features alone; their chances sum to 1
    error_probability: Tensor  # that the label is wrong, from the features and the label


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
    is_embedding: bool  # whether the rows are one; without classes its model is still "table"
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
    template = OutlierDetector() if detector is None else detector
    options = template._fit_options()
    source, classes = stream.open_rows(x, classes)
    is_usable = _usable_rows(source, options.ignore_missing)
    counted, has_missing = source.counted_rows(is_usable, options.ignore_missing)
    table, known = as_table(source, counted, has_missing, classes)
    if detector is None:
        options = options._replace(normalize=_looks_like_embedding(table))
    judged = judge_rows(table, options)

    data = replace(judged.fit.data, tick=lambda: None)
    unnormalised = _unnormalised(data, options) if options.normalize else data
    clean = unnormalised.fair_sample(judged.fit.selection.kept, 2 * data.sample_size)
    usable = table.indices.cpu()
    p_values = _for_all_rows(judged.p_values, 0, usable, len(source))
    labelling = None
    members: dict[labels.Label | None, Tensor] = {None: data.order}
    if known is not None:
        members = dict(zip(known, data.members, strict=True))
        given = labels.as_labels(by_row(classes, source.given, "classes"), len(source))
        labelling = _labelling(given, known, usable, judged.verdicts)
    return Scored(
        source=source,
        usable=usable,
        scores=_for_all_rows(judged.scores, math.inf, usable, len(source)),
        p_values=p_values,
        flags=p_values <= template.false_alarm_rate,
        labelling=labelling,
        false_alarm_rate=template.false_alarm_rate,
        fitted_model=judged.model.scorer.name,
        is_embedding=data.looks_like_embedding and options.model != "table",
        model=judged.model._replace(columns=source.names),
        rows=data,
        unnormalised_rows=unnormalised,
        members=members,
        pooled_covariance=class_moments(unnormalised, clean).pooled,
    )


def _looks_like_embedding(table: Table) -> bool:
    indices = table.indices[:: max(1, len(table.indices) // _PROBES)]
    sample = table.source.take(indices).to(indices.device).double()
    return fit_units(sample, eps=0, normalize=False, standardize="auto")[1]


def _unnormalised(data: Data, options: DetectorOptions) -> Data:
    """The same rows with their lengths, in the classes that the user gave."""
    options = options._replace(normalize=False, standardize=options.standardize is True)
    return replace(Data.of(data.table, options, data.tick), dtype=data.dtype)


def _labelling(
    labels_of_rows: list[labels.Label],
    known: tuple[labels.Label, ...],
    usable: Tensor,
    verdicts: Verdicts | None,
) -> Labelling:
    """A row without a verdict keeps its label, with certainty."""
    names = tuple(dict.fromkeys([*known, *labels_of_rows]))
    given = labels.places_of(labels_of_rows, names, torch.device("cpu"))
    zeros = torch.zeros_like(given, dtype=torch.float64)
    width = 2 if verdicts is None else verdicts.candidates.shape[1]
    certain = torch.full((len(given), width), -math.inf, dtype=torch.float32, device="cpu")
    certain[:, 0] = 0
    whole = Verdicts(
        scores=zeros,
        candidates=given.unsqueeze(1).expand(-1, width),
        log_probabilities=certain,
        error_probability=zeros,
    )
    if verdicts is not None:
        pairs = zip(whole, verdicts, strict=True)
        whole = Verdicts(*(default.index_copy(0, usable, found.cpu()) for default, found in pairs))
    suggested = whole.candidates[:, 1].where(whole.scores > 0, given)
    return Labelling(names=names, given=given, suggested=suggested, **whole._asdict())


def _for_all_rows(values: Tensor, otherwise: Tensor | float, usable: Tensor, count: int) -> Tensor:
    whole = values.new_empty(count, device="cpu")
    whole[:] = otherwise
    return whole.index_copy_(0, usable, values.cpu())


def _usable_rows(source: Source, ignore_missing: bool) -> Tensor:
    def usable(rows: Tensor) -> Tensor:
        finite = rows.isfinite()
        return (finite | rows.isnan()).all(1) & finite.any(1) if ignore_missing else finite.all(1)

    found = torch.cat([usable(source.take(part)) for part in source.chunks(source.shape[1])])
    if found.sum() < 2:
        raise ValueError(
            f"x has {found.sum()} rows without NaN or infinity. Pass at least two, or for a table "
            "with missing values, detector=OutlierDetector(missing='ignore')."
        )
    return found
