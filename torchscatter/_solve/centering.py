"""Split each row into a unit direction and a radius about the centre.

Everything downstream works on directions, which are bounded, so no magnitude of data can
overflow it. A row that is masked, non-finite or on the centre gets zero for both.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .._math import tiled
from .._math.matmul import bmm
from .._math.medians import middle_shares
from .._math.products import combine, dot, gram, identity, solve
from .._runtime import ranks
from .._runtime.convert import dense, is_feature_major
from .._runtime.operators import operator
from .diagnosis import refuse_non_finite
from .loop import is_small
from .spatial_median import centre_rows, differs, longest, shortest

# With z = x - location, e = z / r and r = |z|:   dr = e'dz,   de = (dz - e dr) / r.
# The spatial median solves sum_i w_i e_i = 0. So, with A_i = w_i (I - e_i e_i') / r_i,
#     (sum_i A_i) dlocation = sum_i (A_i dx_i + e_i dw_i),
# unless it sits on rows: then it moves with them, in proportion to `anchors`.
# A row on the centre is given de = dz. No estimator feels that, as each is quadratic in e,
# but it lets whitening pass a gradient to such a row.


def nearly_one(dtype: torch.dtype) -> float:
    """Rows on one line leave ``sum A_i`` singular. Shortening ``e e'`` by this factor picks
    the derivative that still follows a translation."""
    return float(1 - torch.finfo(dtype).eps ** (2 / 3))


class _Linearisation:
    """What both derivatives need. ``weighted_centre`` has weights, and always finds the median."""

    def __init__(self, at: Any, outputs: tuple[Tensor, ...]) -> None:
        _, self.directions, radii, self.anchors, self.counted, _ = outputs
        self.group = at.group
        self.weights = getattr(at, "weights", None)
        self.finds_median = self.weights is not None or at.find_median
        self.inverse = self.counted / torch.threshold(radii, 0, 1)
        self.pulls = self.inverse if self.weights is None else self.inverse * self.weights
        self.nearly_one = nearly_one(radii.dtype)

    @functools.cached_property
    def shares(self) -> Tensor:
        """``(b, 2, n)``: how much each row moves a free median, and an anchored one."""
        return torch.stack([self.pulls, self.anchors], 1)

    def solve(self, force: Tensor, carried: Tensor) -> tuple[Tensor, Tensor]:
        """Sum two ``(b, 1, p)`` over the ranks, and say how the median answers them.

        If it is free, by ``(sum_i A_i)^-1 force``; if anchored, by ``carried`` over the anchors.
        """
        force, carried, spread, totals = ranks.sum_together(
            self.group, force, carried, gram(self.directions, self.pulls), self.shares.sum(2, True)
        )
        total, anchors = totals.chunk(2, 1)
        share = (anchors == 0) / torch.threshold(total, 0, math.inf)
        hessian = identity(spread).addcmul(spread, share, value=-self.nearly_one)
        shift = solve(hessian.double(), force.mT.double())
        return shift.mT.to(force.dtype) * share, carried / torch.threshold(anchors, 0, 1)


def _vjp(
    at: Any, outputs: tuple[Tensor, ...], g_location: Tensor, g_directions: Tensor, g_radii: Tensor
) -> dict[str, Tensor]:
    lin = _Linearisation(at, outputs)
    e = lin.directions
    along = g_radii.addcmul(dot(e, g_directions), lin.inverse, value=-1)
    g_centre = g_location.unsqueeze(1) - bmm(lin.inverse.unsqueeze(1), g_directions)
    g_centre = g_centre - bmm(along.unsqueeze(1), e)
    if not lin.finds_median:
        g_x = g_directions * lin.inverse.unsqueeze(-1)
        return {"x": combine(g_x, None, e, along), "center": g_centre.squeeze(1)}
    pull, carried = lin.solve(g_centre, g_centre)
    g_weights = bmm(pull, e.mT).squeeze(1)
    along = along.addcmul(lin.pulls, g_weights, value=-lin.nearly_one)
    moves = torch.cat([pull, carried], 1)
    g_x = bmm(moves.mT, lin.shares).mT if is_feature_major(e) else bmm(lin.shares.mT, moves)
    g_x = combine(g_x, None, g_directions, lin.inverse)
    return {"x": combine(g_x, None, e, along), "weights": g_weights}


def _jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    lin = _Linearisation(at, outputs)
    e = lin.directions
    d_x = d.x.where(lin.counted.unsqueeze(-1), 0)
    if lin.finds_median:
        along = lin.nearly_one * lin.pulls * dot(e, d_x)
        if lin.weights is not None:
            along = along - d.weights
        force = bmm(lin.pulls.unsqueeze(1), d_x) - bmm(along.unsqueeze(1), e)
        if_free, if_anchored = lin.solve(force, bmm(lin.anchors.unsqueeze(1), d_x))
        d_location = (if_free + if_anchored).squeeze(1)
    else:
        d_location = torch.zeros_like(outputs[0]) if d.center is None else d.center.clone()
    d_centred = d_x - d_location.unsqueeze(1)
    d_radii = dot(e, d_centred)
    d_directions = (d_centred - e * d_radii.unsqueeze(-1)) * lin.inverse.unsqueeze(-1)
    return d_location, d_directions, d_radii


def _fake(x: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    b, n, p = x.shape
    return (
        x.new_empty(b, p),
        x.new_empty(b, n, p),
        x.new_empty(b, n),
        x.new_empty(b, n),
        x.new_empty(b, n, dtype=torch.bool),
        x.new_empty(b, 1, dtype=torch.float64),
    )


@operator("polar", _fake, vjp=_vjp, jvp=_jvp, differentiable=3, forget=["x", "mask", "center"])
def centre(
    x: Tensor,
    mask: Tensor | None,
    center: Tensor | None,
    find_median: bool,
    strict: bool,
    tol: float,
    max_iter: int,
    group: str | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Location, directions, radii, anchors, the rows that count, and the median's residual.

    A non-finite row is an error if ``strict``, and is otherwise left out.
    """
    return _centre(x, mask, None, center, find_median, strict, tol, max_iter, group)


@operator("weighted_polar", _fake, vjp=_vjp, jvp=_jvp, differentiable=3, forget=["x"])
def weighted_centre(
    x: Tensor, weights: Tensor, strict: bool, tol: float, max_iter: int, group: str | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """``centre`` about the weighted spatial median. A row of weight zero is masked."""
    return _centre(x, weights > 0, weights, None, True, strict, tol, max_iter, group)


def _centre(
    x: Tensor,
    mask: Tensor | None,
    weights: Tensor | None,
    center: Tensor | None,
    find_median: bool,
    strict: bool,
    tol: float,
    max_iter: int,
    group: str | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    b, _, p = x.shape
    if b == 0:
        return _fake(x)
    unread = tol == 0 or (not strict and (group is not None or is_small(x)))
    x, counted = _finite_rows(x, mask, unread, strict, group)
    if weights is not None:
        weights = weights * counted
    if find_median:
        location, centred, residual = centre_rows(x, counted, weights, tol, max_iter, group)
    else:
        residual = x.new_zeros(b, dtype=torch.float64)
        location = x.new_zeros(b, p) if center is None else center.clone()
        centred = torch.sub(x, location.unsqueeze(1), out=tiled.allocate(x, x.dtype))
    directions, radii = _normalise(centred, location, counted, unread)
    if find_median and p == 1:
        anchors = middle_shares(x.squeeze(-1).where(counted, torch.nan), group, weights)
    else:
        anchors = (counted & (radii == 0)).to(x.dtype)
        anchors = anchors if weights is None else anchors * weights
    return location, directions, radii, anchors, counted, residual.unsqueeze(-1)


def _finite_rows(
    x: Tensor, mask: Tensor | None, unread: bool, strict: bool, group: str | None
) -> tuple[Tensor, Tensor]:
    """The rows, with zeros for those that do not count, and which do."""
    if not unread:
        x = dense(x if mask is None else x.where(mask.unsqueeze(-1), 0))
        if ranks.reduce(x.sum(), group).isfinite().item():
            return x, x.new_ones(x.shape[:2], dtype=torch.bool) if mask is None else mask.clone()
    counted = tiled.peaks(x) < math.inf
    if strict:
        refuse_non_finite(counted, group)
    counted = counted if mask is None else counted & mask
    return dense(x.where(counted.unsqueeze(-1), 0)), counted


def _normalise(
    centred: Tensor, location: Tensor, counted: Tensor, unread: bool
) -> tuple[Tensor, Tensor]:
    """The directions and radii. ``centred`` may be overwritten."""
    dtype = centred.dtype
    info = torch.finfo(dtype)
    if not unread:
        radii = tiled.norms(centred)
        # Only rows this close to the centre can be on it, or have lost their squares.
        close = 8 * info.eps * torch.linalg.vector_norm(location, dim=-1, keepdim=True)
        if ((radii > close + shortest(dtype)) & (radii < longest(dtype)) & counted).all().item():
            return centred.div_(radii.unsqueeze(-1)), radii
    sizes = centred.clamp_(-info.max, info.max).abs()
    present = counted & differs(sizes, location.unsqueeze(1), dtype)
    peaks = sizes.amax(-1)
    # Each row is now zero, or has a length of at least 1.
    lengths = tiled.norms(centred.div_(peaks.where(present, math.inf).unsqueeze(-1)))
    return centred.div_(lengths.clamp_min(1).unsqueeze(-1)), (lengths * peaks).clamp_max_(info.max)
