"""The other loop: a fixed number of steps, with no look at any value."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._math.products import identity
from .loop import Step

_CYCLE = 5  # plain steps between two extrapolations
_DAMPING = 1e-8
_BOLDEST = 30  # the sum of the sizes of the shares, beyond which they are not trusted


def advance(
    step: Callable[..., Step],
    state: Tensor,
    rows: Sequence[Tensor],
    operands: Sequence[Tensor | None],
    count: int,
) -> Tensor:
    """The state after ``count`` steps, with the arguments of ``loop.iterate``.

    The first extra of a step must be its sum over the rows.
    """
    for taken in range(0, count, _CYCLE):
        images, sums = [], []
        for _ in range(min(_CYCLE, count - taken)):
            state, (total, *_), _, _ = step(state, rows[0].dtype, *rows, *operands)
            images.append(state)
            sums.append(total.flatten(1))
        if len(images) > 2:
            state = _extrapolate(torch.cat(images[1:], 2), torch.stack(sums, 1))
    return state


def _extrapolate(images: Tensor, sums: Tensor) -> Tensor:
    """Combine the images, by the shares with which the changes in the sums nearly cancel.

    This is reduced rank extrapolation. Every rank has the sums, so it needs no message.
    """
    changes = sums.double().diff(dim=1)
    overlaps = torch.bmm(changes, changes.mT)
    overlaps.diagonal(0, 1, 2).mul_(1 + _DAMPING)
    lower, failure = torch.linalg.cholesky_ex(overlaps)
    factor = torch.linalg.solve_triangular(lower, eye := identity(lower), upper=False)
    shares = torch.bmm(factor.mT, factor.sum(2, keepdim=True))
    shares = shares / shares.sum(1, keepdim=True)
    trusted = (shares.abs().sum(1, keepdim=True) < _BOLDEST) & (failure.view(-1, 1, 1) == 0)
    return torch.bmm(images, shares.where(trusted, eye[:, -1:]))
