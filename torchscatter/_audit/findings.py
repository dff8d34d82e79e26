"""What follows from an audit's entries: why a row is dropped, and which rows belong together."""

from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._tables import labels

if TYPE_CHECKING:
    from .result import Audit


class Decision(IntEnum):
    """What a person has decided for a row. Saved audits hold these numbers."""

    NONE = 0
    KEEP = 1
    DROP = 2
    RELABEL = 3


def marks(found: "Audit") -> dict[str, Tensor]:
    """The rows that each kind of finding applies to. The kind that takes precedence is first."""
    return {
        "not finite": found.scores.isinf(),
        "leak": found.leaks,
        "duplicate": found.duplicate_of >= 0,
        "outlier": found.flags,
        "wrong label": found.wrong_labels,
    }


def dropped(found: "Audit") -> dict[str, Tensor]:
    """The rows that are dropped for each reason. No row has two."""
    by_reason = {"review": found._decisions == Decision.DROP}
    undecided = found._decisions == Decision.NONE
    for reason, marked in marks(found).items():
        by_reason[reason] = marked & undecided
        undecided = undecided & ~marked
    return by_reason


def reasons(found: "Audit") -> np.ndarray:
    """``(n,)`` strings: the key in ``dropped`` of each row, or an empty one."""
    result = np.full(len(found.scores), "", dtype=object)
    for reason, marked in dropped(found).items():
        result[marked.numpy()] = reason
    return result


def any_of(masks: dict[str, Tensor]) -> Tensor:
    """The rows that are marked in any of these."""
    return torch.stack(list(masks.values())).any(0)


def class_names(found: "Audit") -> list[labels.Label]:
    """Each class once, in order. That includes a class whose rows have all been relabelled."""
    if found.labels is None:
        return []
    return labels.distinct([*found.labels.tolist(), *found.suggested.tolist()])


def originals(found: "Audit") -> Tensor:
    """For each row, the one that it repeats, or else itself."""
    everyone = torch.arange(len(found.scores), device="cpu")
    return found.duplicate_of.where(found.duplicate_of >= 0, everyone)


def in_groups(found: "Audit", marked: Tensor) -> Tensor:
    """Whether each row, or any row of its group of duplicates, is ``marked``."""
    groups = originals(found)
    return torch.zeros_like(marked).index_fill_(0, groups[marked], True)[groups]


def label_conflicts(found: "Audit") -> Tensor:
    """Whether each row is in a group of duplicates whose labels differ."""
    if found.labels is None:
        return torch.zeros_like(found.flags)
    given = np.asarray(found.labels)
    return in_groups(found, torch.from_numpy(given != given[originals(found).numpy()]))


def crowd_of(found: "Audit") -> Tensor:
    """For each row, the index of its strongest crowd, or -1."""
    indices = torch.full_like(found.flags, -1, dtype=torch.int64)
    for k, crowd in reversed(list(enumerate(found.crowds))):
        indices[crowd.indices] = k
    return indices


def ranked(scores: Tensor, among: Tensor) -> Tensor:
    """The rows that are marked in ``among``, the highest score first."""
    rows = among.nonzero()[:, 0]
    return rows[scores[rows].argsort(descending=True, stable=True)]


def doubts(found: "Audit") -> Tensor:
    """The score by which to rank wrong labels."""
    return torch.zeros_like(found.scores) if found.label_scores is None else found.label_scores
