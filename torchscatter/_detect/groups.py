"""Groups of rows: from links between pairs, and of rows that are equal."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._tables.source import chunk_rows

Reader = Callable[[Tensor], Tensor]  # It gives the rows at some indices.
_KEY_ROUNDING = 1e-9  # A product may round differently for equal rows, whose length is under 1e5.


def shuffled(indices: Tensor) -> Tensor:
    """In a random order that is the same at every call."""
    generator = torch.Generator("cpu").manual_seed(0)
    order = torch.randperm(len(indices), generator=generator, device="cpu")
    return indices[order.to(indices.device)]


def project(read: Reader, indices: Tensor, count: int) -> Tensor:
    """``(n, count)`` in float64: the rows along fixed random axes with standard normal entries."""
    width = read(indices[:1]).shape[1]
    generator = torch.Generator("cpu").manual_seed(0)
    axes = torch.randn(width, count, generator=generator, dtype=torch.float64, device="cpu")
    axes = axes.to(indices.device)
    projected = axes.new_empty(len(indices), count)
    size = chunk_rows(width)
    for part, result in zip(indices.split(size), projected.split(size), strict=True):
        result.copy_(read(part).double() @ axes)
    return projected


def distances_of_pairs(read: Reader, pairs: Tensor) -> Tensor:
    """``(pairs,)``: the Euclidean distance between the two rows of each of ``(pairs, 2)``."""
    distances = torch.empty(len(pairs), dtype=torch.float64, device=pairs.device)
    if len(pairs):
        size = chunk_rows(read(pairs[0]).shape[1])
        for part, result in zip(pairs.split(size), distances.split(size), strict=True):
            result.copy_((read(part[:, 0]) - read(part[:, 1])).norm(dim=1))
    return distances


def links_of_equal_rows(read: Reader, indices: Tensor, tolerance: float) -> Tensor:
    """``(pairs, 2)``: links between rows that are equal, up to a distance of ``tolerance``.

    Sorting along a random axis brings equal rows together, so only adjacent ones are compared.
    """
    keys, order = project(read, indices, 1)[:, 0].sort(stable=True)
    adjacent = torch.stack([indices[order[:-1]], indices[order[1:]]], 1)
    # Along the axis, a distance has its own length as its standard deviation.
    adjacent = adjacent[keys.diff() <= 5 * tolerance + _KEY_ROUNDING]
    return adjacent[distances_of_pairs(read, adjacent) <= tolerance]


def first_of_group(links: list[Tensor], everyone: Tensor) -> Tensor:
    """For each row of ``everyone``, which is ``arange(n)``, the first row that links lead to."""
    n = len(everyone)
    pairs = torch.cat(links).T.int().cpu().numpy()  # SciPy 1.11 takes only 32-bit indices.
    graph = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(n, n))
    component = sparse.csgraph.connected_components(graph, directed=False)[1]
    first = np.unique(component, return_index=True)[1]
    return torch.from_numpy(first[component]).to(everyone)
