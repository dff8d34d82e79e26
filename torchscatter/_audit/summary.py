"""An audit in a few lines, and class by class."""

from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor

_NAMED = 3  # rows or crowds in a line


class Tally(NamedTuple):
    """The rows of a class, and those that are suspect for each reason or for any."""

    label: Any
    rows: int
    outliers: int
    mislabelled: int
    in_crowds: int
    suspects: int


def crowd_of(found: Any) -> Tensor:
    """For each row, the place of its strongest crowd, or -1."""
    places = torch.full_like(found.flags, -1, dtype=torch.int64)
    for k, crowd in reversed(list(enumerate(found.crowds))):
        places[crowd.indices] = k
    return places


def highest(scores: Tensor, among: Tensor, count: int) -> list[int]:
    """The places of the highest scores that are marked."""
    places = among.nonzero()[:, 0]
    return places[scores[places].argsort(descending=True, stable=True)[:count]].tolist()


def tallies(found: Any) -> list[Tally]:
    """The class with the highest share of suspects first."""
    reasons = [found.flags, found.label_scores > 0, crowd_of(found) >= 0]
    marks = torch.ones_like(found.flags), *reasons, torch.stack(reasons).any(0)
    counts = [Counter(found.labels[marked.numpy()].tolist()) for marked in marks]
    rows = (Tally(label, *(count[label] for count in counts)) for label in counts[0])
    return sorted(rows, key=lambda tally: -tally.suspects / tally.rows)


def lines(found: Any) -> list[str]:
    """The first names what was audited."""
    n, rate = len(found.scores), found._origin.false_alarm_rate

    def marked(scores: Tensor, among: Tensor) -> str:
        first = ", ".join(map(str, highest(scores, among, _NAMED)))
        return f"{among.sum():,} ({among.sum() / n:.1%})" + (f", led by rows {first}" * bool(first))

    count = 0 if found.labels is None else len(set(found.labels.tolist()))
    result = [f"Audit of {n:,} rows" + f" in {count:,} class{'es' * (count > 1)}" * bool(count)]
    if broken := int(found.scores.isinf().sum()):
        result.append(f"Not finite, and so flagged: {broken:,}")
    result.append(f"Outliers: {marked(found.scores, found.flags)}. Chance flags {100 * rate:g}%.")
    if count > 1:
        result.append(
            f"Better in another class: {marked(found.label_scores, found.label_scores > 0)}."
        )
    crowds = "; ".join(
        f"{title(crowd)}, strength {crowd.strength:,.0f}" for crowd in found.crowds[:_NAMED]
    )
    result.append(f"Crowds: {len(found.crowds)}" + f", led by {crowds}" * bool(crowds) + ".")
    if crowds:
        result.append("A natural subgroup is a crowd too. Only a look at its members can tell.")
    return result


def title(crowd: Any) -> str:
    """Its size and class."""
    size = f"{len(crowd.indices):,} rows"
    return size if crowd.label is None else f"{size} of class {str(crowd.label)[:60]}"
