"""The audit: held-out scores for every row, then duplicates, wrong labels and crowds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._nn.detector import OutlierDetector
from .._runtime.progress import stages
from .._tables import labels
from .._tables.index import index_of
from .crowds import common_whitener, search_class
from .odd_cells import odd_cells
from .origin import Origin, copy_of, fingerprint, library_of
from .repeats import SEARCHES, find_repeats, read_splits
from .result import Audit, Crowd
from .scoring import Scored, score_rows
from .wrong_labels import judge_labels


@torch.inference_mode(False)
@torch.no_grad()
def audit(
    x: Any,
    *,
    classes: Any = None,
    detector: OutlierDetector | None = None,
    split: Any = None,
    duplicates: str = "auto",
) -> Audit:
    r"""Find the outliers, duplicates, leaks, wrong labels and crowds of a data set.

    Each row is scored by a detector that was fitted without it and its near-duplicates. The rows
    to use are then

    .. math:: \text{keep} = \neg(\text{outlier} \lor \text{duplicate} \lor \text{wrong label})

    It is a screen, which says where to look: it cannot prove that data is clean.

    Args:
        x: Features or a table: a tensor, an array, a memory map, a frame, or a loader or other
            iterable of batches. A row that is not finite is flagged, with an infinite score, and
            takes no other part.
        classes: One whole number or string a row. With batches it may instead say where they hold
            their labels: a position, a key, a column, or a function of the batch.
        detector: Gives the options, and is left as it is. By default rows are normalised if
            they look like an embedding.
        split: One name a row, such as ``"train"`` or ``"test"``. The training split is
            ``"train"``, or else the first name that appears.
        duplicates: ``"near"`` looks for rows that lie closer together than chance would put them,
            as the features of an image and of its edited copy do. ``"equal"`` counts only equal or
            all but equal rows. ``"auto"`` is the first for an embedding, the second for a table.

    Returns:
        The findings, with one entry for each row.

    Shape:
        - ``x``: :math:`(n, p)`.
        - ``classes`` and ``split``: :math:`(n,)`.

    Example:
        >>> import torch
        >>> import torchscatter as ts
        >>> x = torch.randn(300, 6, generator=torch.Generator().manual_seed(0))
        >>> x[280] = x[7]
        >>> found = ts.audit(x, split=["train"] * 250 + ["test"] * 50)
        >>> found.leaks.nonzero().tolist()
        [[280]]
    """
    if duplicates not in SEARCHES:
        raise ValueError(f"duplicates must be 'auto', 'near' or 'equal', got {duplicates!r}.")
    splits = None if split is None else read_splits(split, x)
    if splits is not None and getattr(x, "ndim", None) == 2:  # Fail before the long work.
        splits.check_length(len(x))
    scored = score_rows(x, classes, detector)
    if splits is not None:
        splits.check_length(len(scored.scores))

    with stages("Finding duplicates", 1, scored.rows.order) as bar:
        repeats = find_repeats(scored, splits, duplicates, lambda done: bar.update(done - bar.n))
    with stages("Finding crowds", len(scored.members), scored.rows.order) as bar:
        crowd_scores, crowds = _crowds(scored, bar.update)
    labelling = scored.labelling
    given = None if labelling is None else labels.at(labelling.names, labelling.given)
    verdicts = judge_labels(scored)

    index = copy_of(index_of(scored.source.given))
    origin = Origin(
        false_alarm_rate=float(scored.false_alarm_rate),
        fitted_model=scored.fitted_model,
        library=library_of(scored.source.given),
        index=index,
        fingerprint=fingerprint(len(scored.scores), index, given),
        near_duplicates=repeats.near,
        natural_repeats=repeats.natural,
        training_split=None if splits is None else splits.names[splits.training],
        wrong_label_chances=verdicts.chances,
        cells=None,
    )
    found = Audit(
        scores=scored.scores,
        p_values=scored.p_values,
        flags=scored.flags,
        labels=given,
        label_scores=None if labelling is None else labelling.scores,
        suggested=None if labelling is None else labels.at(labelling.names, labelling.suggested),
        crowd_scores=scored.for_all_rows(crowd_scores, 0),
        crowds=crowds,
        _origin=origin,
        duplicate_of=repeats.duplicate_of,
        leaks=repeats.leaks,
        wrong_labels=verdicts.wrong,
        split=None if splits is None else labels.at(splits.names, splits.codes),
    )
    return dataclasses.replace(found, _origin=origin._replace(cells=odd_cells(found, scored)))


def _crowds(scored: Scored, class_done: Callable[[], object]) -> tuple[Tensor, list[Crowd]]:
    """The crowd score of each usable row, and the crowds of all classes, the strongest first.

    The detector's modes do not count as classes here, since a crowd may well be a mode.
    """
    data = scored.unnormalised_rows
    whitener = common_whitener(scored.pooled_covariance).to(data.dtype)
    scores = torch.empty(data.n, dtype=torch.float64, device=data.device)
    crowds = []
    for label, members in scored.members.items():
        scores[members], clusters = search_class(data, members, whitener)
        rows = scored.usable[members.cpu()]
        for cluster in clusters:
            crowd = Crowd(
                label=label,
                indices=rows[cluster.members.cpu()],
                strength=cluster.strength,
                _class_rows=rows,
                _positions=cluster.positions.cpu(),
            )
            crowds.append(crowd)
        class_done()
    return scores, sorted(crowds, key=lambda crowd: -crowd.strength)
