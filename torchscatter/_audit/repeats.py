"""From groups of duplicates to the row that each one repeats, and to leaks between splits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._detect.duplicates import group_features
from .._detect.equal_rows import group_table
from .._tables import labels
from .._tables.index import by_row
from .scoring import Scored

SEARCHES = ("auto", "near", "equal")
_PROBES = 256  # rows that show whether the values are discrete
_FEW_VALUES = 16  # Rows with no more distinct values than this are counts or categories.


class Splits(NamedTuple):
    """The split of each row."""

    names: list[labels.Label]  # in the order of their first appearance
    codes: Tensor  # (n,): indices into ``names``

    @property
    def training(self) -> int:
        """The index of the name ``"train"``, or else of the first name."""
        if "train" in self.names:
            return self.names.index("train")
        lowered = [str(name).lower() for name in self.names]
        return lowered.index("train") if "train" in lowered else 0

    def check_length(self, count: int) -> None:
        """Raise unless there is one name for each of ``count`` rows."""
        if len(self.codes) != count:
            raise ValueError(
                f"split must hold one name for each of the {count} rows, but has {len(self.codes)}."
            )


class Repeats(NamedTuple):
    """The tensors are those of ``Audit``."""

    duplicate_of: Tensor
    leaks: Tensor
    near: bool  # whether near-duplicates were looked for, or only equal rows
    natural: int  # how many equal rows are not counted, since chance explains them


def read_splits(split: Any, x: Any) -> Splits:
    """Check the argument ``split``. A Series is matched to the rows of ``x`` by its index."""
    split = by_row(split, x, "split")
    try:
        given = labels.as_labels(split, None)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "split must hold one name a row, such as 'train' or 'test': a string or a whole "
            "number, and none missing."
        ) from None
    names = list(dict.fromkeys(given))
    return Splits(names, labels.places_of(given, names, torch.device("cpu")))


def find_repeats(
    scored: Scored, splits: Splits | None, search: str, report: Callable[[float], object]
) -> Repeats:
    """Search the usable rows. ``search`` is one of ``SEARCHES``."""
    device = scored.rows.device
    usable = scored.usable.to(device)

    def read(indices: Tensor) -> Tensor:
        return scored.source.take(usable[indices]).to(device)

    classes = torch.zeros_like(usable)
    if scored.labelling is not None:
        classes = scored.labelling.given.to(device)[usable]
    near = search == "near"
    if search == "auto" and scored.is_embedding:
        near = len(read(scored.rows.order[:_PROBES]).unique()) > _FEW_VALUES
    if near:
        first = group_features(read, classes, report)
        natural = 0
    else:
        first, natural = group_table(read, classes, report)

    everyone = torch.arange(len(scored.scores), device="cpu")
    groups = scored.for_all_rows(usable[first], everyone)
    in_training = torch.ones_like(scored.flags)
    if splits is not None:
        in_training = splits.codes == splits.training
    originals = _originals(groups, in_training)
    return Repeats(
        duplicate_of=originals.where(originals != everyone, -1),
        leaks=~in_training & in_training[originals],
        near=near,
        natural=natural,
    )


def _originals(groups: Tensor, in_training: Tensor) -> Tensor:
    """For each row, the first training row of its group, or else the group's first row."""
    n = len(groups)
    training_rows = in_training.nonzero()[:, 0]
    first_in_training = torch.full_like(groups, n)
    first_in_training.scatter_reduce_(0, groups[training_rows], training_rows, "amin")
    return first_in_training[groups].where(first_in_training[groups] < n, groups)
