"""Find rows that are copies of each other: repeats, augmented views, the frames of a video.

A copy vouches for its row, so they must leave a fit together, or the row is not scored as new.
"""

import math

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._math.quantiles import quantile
from .._tables.source import chunk_rows
from .data import Data

MAX_ANCHORS = 4096  # rows of a class with which its others are compared; as many as a null needs
_PROBES = 256  # rows that show whether a class has copies, if 1% of its rows do
_NEIGHBOURS = 64  # more rows than that, close together, are a cluster
_HARMLESS = 1000  # rows a column, at which even 100 copies have a leverage under a tenth
_DIMENSIONS = 8, 20  # those of real data; a thinner sheet in a wide space is a trail of copies
_MAX_GROUP = 256  # rows; the work on a group grows with its cube


def find_copies(data: Data, tested: Tensor) -> Tensor | None:
    """``(n,)``: the same number for copies of a ``tested`` row; ``None`` if there are none."""
    is_tested = torch.zeros_like(data.index, dtype=torch.bool).index_fill_(0, tested, True)
    searched = (at for at in data.members if 3 < len(at) < _HARMLESS * data.p)
    links = [pairs for at in searched for pairs in _links(data, at, at[is_tested[at]])]
    if not sum(map(len, links)):
        return None
    pairs = torch.cat(links).T.int().cpu().numpy()  # SciPy 1.11 takes only 32-bit indices
    graph = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (data.n, data.n))
    component = sparse.csgraph.connected_components(graph, directed=False)[1]
    # A large component is a common value, or a long video. It leaves in consecutive pieces.
    order, sizes = component.argsort(kind="stable"), np.bincount(component)
    places = np.arange(data.n) - np.repeat(sizes.cumsum() - sizes, sizes)
    limits = (data.index.bincount()[data.index] // 2).clamp(1, min(data.n // 10 + 1, _MAX_GROUP))
    pieces = np.cumsum(places % limits.cpu().numpy()[order] == 0) - 1
    return torch.from_numpy(pieces[order.argsort()]).to(data.device)


def thinned(data: Data, at: Tensor) -> Tensor:
    """Places in ``at``, one for each usual group of copies. A crowd stays as much of a crowd."""
    groups = at if data.copies is None else data.copies[at]
    usual = int(groups.unique(return_counts=True)[1].median())
    return groups.argsort(stable=True)[:: min(usual, max(16, len(at) // 64))]  # a null needs rows


def _links(data: Data, members: Tensor, anchors: Tensor) -> list[Tensor]:
    """Pairs of a member and an anchor that lie closer together than chance would put them."""
    anchors, links = (anchors if len(anchors) > 3 else members)[:MAX_ANCHORS], []
    fixed = data.in_float32(data.take(anchors))
    centre, count = quantile(fixed[:_PROBES].T, 0.5, None).T, min(_NEIGHBOURS, len(anchors) // 2)
    fixed, ratio = fixed - centre, None
    for at in (members[:_PROBES], *members[_PROBES:].split(chunk_rows(data.p + len(anchors)))):
        squares = torch.cdist(data.in_float32(data.take(at)) - centre, fixed).square_()
        squares.masked_fill_(at.unsqueeze(1) == anchors, torch.inf)
        nearest, which = squares.topk(count, largest=False)
        # By chance, one row in a hundred has its nearest neighbour this much nearer than its last.
        ratio = ratio or (0.01 / count) ** (2 / _dimension(fixed[:_PROBES], nearest))
        equal = nearest <= 1e-5 * fixed[which[:, :1]].square().sum(2)  # up to float32's rounding
        rows, places = (equal | (nearest <= ratio * nearest[:, -1:])).nonzero(as_tuple=True)
        links.append(torch.stack([at[rows], anchors[which[rows, places]]], 1))
        if not len(links[0]):
            break
    return links


def _dimension(centred: Tensor, nearest: Tensor) -> float:
    """The intrinsic one, by how distances grow among the far neighbours (Levina and Bickel)."""
    growth = (nearest[:, -1] / nearest[:, nearest.shape[1] // 2 - 1]).log().nanmedian().item()
    units = torch.nn.functional.normalize(centred[centred.any(1)])
    linear = 1 / ((units @ units.T).fill_diagonal_(0).square().mean().nan_to_num(1).item() + 1e-9)
    local = 2 * math.log(2) / growth if growth > 0 else 1
    return max(1, min(linear, max(local, _DIMENSIONS[0]), _DIMENSIONS[1]))
