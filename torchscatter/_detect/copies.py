"""The near-duplicates that must leave a fit together: repeats, augmented views, video frames.

A near-duplicate vouches for its row, which would then not be scored as a new one. The criterion is
that of ``duplicates.py``. Here only the rows of one class are compared, and only with those that
are to be scored, which keeps the search a small part of a fit.
"""

from typing import Protocol

import torch
from torch import Tensor

from .._math.quantiles import quantile
from .._tables.source import chunk_rows
from .duplicates import FOR_HOLDING_OUT, ROUNDING, intrinsic_dimension
from .groups import first_of_group

MAX_ANCHORS = 4096  # rows of a class with which its others are compared; as many as a null needs
_PROBES = 256  # rows that show whether a class has near-duplicates, if 1% of its rows do
_LEAST_ROWS = 4  # With fewer, no row has two neighbours to compare.
_HARMLESS = 1000  # rows a column, at which even 100 repeats have a leverage under a tenth
_MAX_GROUP = 256  # rows; the work on a group grows with its cube


class ClassRows(Protocol):
    """What the search needs of the rows of a fit."""

    @property
    def n(self) -> int:
        """The number of rows."""

    @property
    def p(self) -> int:
        """The number of columns."""

    @property
    def index(self) -> Tensor:
        """``(n,)``: the class of each row."""

    @property
    def members(self) -> tuple[Tensor, ...]:
        """The rows of each class, in random order."""

    @property
    def copies(self) -> Tensor | None:
        """The result of ``find_copies``, once it is known."""

    def take(self, indices: Tensor, /) -> Tensor:
        """These rows, with any missing values filled in."""


def find_copies(data: ClassRows, tested: Tensor) -> Tensor | None:
    """``(n,)``: one number for a ``tested`` row and its near-duplicates; ``None`` without any."""
    is_tested = torch.zeros_like(data.index, dtype=torch.bool).index_fill_(0, tested, True)
    links = []
    for members in data.members:
        if _LEAST_ROWS <= len(members) < _HARMLESS * data.p:
            links += _links(data, members, anchors=members[is_tested[members]])
    if not any(len(pairs) for pairs in links):
        return None
    everyone = torch.arange(data.n, device=data.index.device)
    # What is held out must leave most of its class, and most of all rows, in the fit.
    class_sizes = data.index.bincount()[data.index]
    limits = (class_sizes // 2).clamp(1, min(data.n // 10 + 1, _MAX_GROUP))
    return _in_pieces(first_of_group(links, everyone), limits)


def thinned(data: ClassRows, indices: Tensor) -> Tensor:
    """Positions in ``indices``: every m-th row, where m is the usual size of a group.

    An unusually large group keeps its share of the rows, so it can still be seen as a cluster.
    """
    groups = indices if data.copies is None else data.copies[indices]
    usual_size = int(groups.unique(return_counts=True)[1].median())
    longest_step = max(16, len(indices) // 64)  # A null needs some dozens of rows.
    return groups.argsort(stable=True)[:: min(usual_size, longest_step)]


def _in_pieces(groups: Tensor, limits: Tensor) -> Tensor:
    """Number the groups, after cutting each into consecutive pieces of at most its rows' limit.

    A larger group is a common value or a long video.
    """
    order = groups.argsort(stable=True)
    sizes = groups.unique(return_counts=True)[1]
    starts = (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
    place_in_group = torch.arange(len(groups), device=groups.device) - starts
    starts_a_piece = place_in_group % limits[order] == 0
    return (starts_a_piece.cumsum(0) - 1)[order.argsort()]


def _links(data: ClassRows, members: Tensor, anchors: Tensor) -> list[Tensor]:
    """Pairs of a member and an anchor that are near-duplicates."""
    if len(anchors) < _LEAST_ROWS:
        anchors = members
    anchors = anchors[:MAX_ANCHORS]
    criterion = FOR_HOLDING_OUT._replace(
        neighbours=min(FOR_HOLDING_OUT.neighbours, len(anchors) // 2)
    )
    anchor_rows = _in_float32(data.take(anchors))
    centre = quantile(anchor_rows[:_PROBES].T, 0.5, None).T
    anchor_rows = anchor_rows - centre

    def nearest_anchors(indices: Tensor) -> tuple[Tensor, Tensor]:
        squares = torch.cdist(_in_float32(data.take(indices)) - centre, anchor_rows).square_()
        squares.masked_fill_(indices.unsqueeze(1) == anchors, torch.inf)
        return squares.topk(criterion.neighbours, largest=False)

    def close_pairs(indices: Tensor, squares: Tensor, which: Tensor) -> Tensor:
        equal = squares <= ROUNDING * anchor_rows[which[:, :1]].square().sum(2)
        near = squares <= ratio * squares[:, -1:]
        rows, ranks = (equal | near).nonzero(as_tuple=True)
        return torch.stack([indices[rows], anchors[which[rows, ranks]]], 1)

    probes = members[:_PROBES]
    squares, which = nearest_anchors(probes)
    ratio = criterion.ratio(intrinsic_dimension(anchor_rows[:_PROBES], squares))
    links = [close_pairs(probes, squares, which)]
    if len(links[0]):
        for indices in members[_PROBES:].split(chunk_rows(data.p + len(anchors))):
            links.append(close_pairs(indices, *nearest_anchors(indices)))
    return links


def _in_float32(rows: Tensor) -> Tensor:
    """Bounded, so that no square overflows."""
    return rows if rows.dtype == torch.float32 else rows.clamp(-1e12, 1e12).float()
