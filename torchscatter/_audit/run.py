"""The audit: held-out scores for every row, and a search of each class."""

from typing import Any

import torch
from torch import Tensor

from .._math.products import identity
from .._math.roots import inverse_cholesky
from .._nn.detector import OutlierDetector
from .._tables import labels
from .crowds import _RIDGE, search_class
from .result import Audit, Crowd, Origin
from .scoring import Scored, score_rows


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
    scored = score_rows(x, classes, detector)
    crowd_scores, crowds = _crowds(scored)
    given = label_scores = suggested = None
    if scored.labelling is not None:
        given = labels.at(scored.labelling.names, scored.labelling.given)
        label_scores = scored.labelling.scores
        suggested = labels.at(scored.labelling.names, scored.labelling.suggested)
    return Audit(
        scores=scored.scores,
        p_values=scored.p_values,
        flags=scored.flags,
        labels=given,
        label_scores=label_scores,
        suggested=suggested,
        crowd_scores=scored.for_all_rows(crowd_scores, 0),
        crowds=crowds,
        _origin=Origin(scored.source, scored.model, scored.false_alarm_rate),
    )


def _crowds(scored: Scored) -> tuple[Tensor, list[Crowd]]:
    """Of each class. Modes are no classes: a crowd may well be one."""
    data = scored.unnormalised_rows
    pooled = scored.pooled_covariance
    ridged = pooled.lerp(pooled.diagonal().mean() * identity(pooled), _RIDGE)
    whitener = inverse_cholesky(ridged).to(data.dtype)
    scores = torch.empty(data.n, dtype=torch.float64, device=data.device)
    crowds = []
    for label, members in scored.members.items():
        scores[members], splits = search_class(data, members, whitener)
        rows = scored.usable[members.cpu()]
        for split in splits:
            crowd = rows[split.members.cpu()]
            crowds.append(Crowd(label, crowd, split.strength, rows, split.positions.cpu()))
    return scores, sorted(crowds, key=lambda crowd: -crowd.strength)
