"""Split each row into a unit direction and a radius about the centre.

Everything downstream works on directions, which are bounded, so no magnitude of data can
overflow it. A row that is masked, non-finite or on the centre gets zero for both.
"""

from typing import Any

import torch
from torch import Tensor

from .._math import tiled
from .._math.matmul import bmm
from .._math.products import combine, dot, gram, identity, lengths
from .._math.quantiles import middle_shares
from .._runtime import ranks
from .._runtime.operators import operator
from .diagnosis import refuse_non_finite
from .spatial_median import centre_rows, coincide

# With z = x - location, e = z / r and r = |z|:   dr = e'dz,   de = (dz - e dr) / r.
# The spatial median solves sum_i e_i = 0. So, with A_i = (I - e_i e_i') / r_i,
#     (sum_i A_i) dlocation = sum_i A_i dx_i,
# unless it sits on rows: then it moves with them, by the shares in `anchors`.
# A row on the centre is given de = dz. No estimator feels that, as each is quadratic in e,
# but it lets whitening pass a gradient to such a row.


def nearly_one(dtype: torch.dtype) -> float:
    """Rows on one line leave ``sum A_i`` singular. Shortening ``e e'`` by this factor picks
    the derivative that still follows a translation."""
    return float(1 - torch.finfo(dtype).eps ** (2 / 3))


class _Linearisation:
    def __init__(self, at: Any, outputs: tuple[Tensor, ...]) -> None:
        _, self.directions, radii, self.anchors, counted, _ = outputs
        self.group = at.group
        self.inverse = counted / radii.where(radii > 0, 1)
        self.nearly_one = nearly_one(radii.dtype)

    def solve(self, force: Tensor) -> Tensor:
        """``(sum_i A_i)^-1 force``, both ``(b, 1, p)``; zero for an anchored median."""
        total = ranks.row_sum(self.inverse, self.group).unsqueeze(-1)
        free = (ranks.row_sum(self.anchors, self.group).unsqueeze(-1) == 0) & (total > 0)
        total = total.where(free, 1)
        spread = ranks.all_sum(gram(self.directions, self.inverse), self.group)
        hessian = identity(spread) - spread * (free / total * self.nearly_one)
        shift = torch.linalg.solve_ex(hessian.double(), force.mT.double()).result
        return shift.mT.to(force.dtype) * (free / total)


def _vjp(
    at: Any, outputs: tuple[Tensor, ...], g_location: Tensor, g_directions: Tensor, g_radii: Tensor
) -> dict[str, Tensor]:
    lin = _Linearisation(at, outputs)
    e, inverse = lin.directions, lin.inverse
    along = g_radii - dot(e, g_directions) * inverse
    g_centre = g_location.unsqueeze(1) - bmm(inverse.unsqueeze(1), g_directions)
    g_centre = g_centre - bmm(along.unsqueeze(1), e)
    if at.find_median:
        g_centre = ranks.all_sum(g_centre, at.group)
        pull = lin.solve(g_centre)
        along = along - lin.nearly_one * inverse * bmm(pull, e.mT).squeeze(1)
        shares = torch.stack([inverse, lin.anchors], -1)
        g_x = bmm(shares, torch.cat([pull, g_centre], 1))
        g_x = combine(g_x, None, g_directions, inverse)
    else:
        g_x = g_directions * inverse.unsqueeze(-1)
    return {"x": combine(g_x, None, e, along), "center": g_centre.squeeze(1)}


def _jvp(at: Any, outputs: tuple[Tensor, ...], d: Any) -> tuple[Tensor, ...]:
    lin = _Linearisation(at, outputs)
    e, inverse = lin.directions, lin.inverse
    d_x = d.x.where(outputs[4].unsqueeze(-1), 0)
    if at.find_median:
        along = lin.nearly_one * inverse * dot(e, d_x)
        force = ranks.all_sum(bmm(inverse.unsqueeze(1), d_x) - bmm(along.unsqueeze(1), e), at.group)
        carried = ranks.all_sum(bmm(lin.anchors.unsqueeze(1), d_x), at.group)
        d_location = (lin.solve(force) + carried).squeeze(1)
    else:
        d_location = torch.zeros_like(outputs[0]) if d.center is None else d.center.clone()
    d_centred = d_x - d_location.unsqueeze(1)
    d_radii = dot(e, d_centred)
    return d_location, (d_centred - e * d_radii.unsqueeze(-1)) * inverse.unsqueeze(-1), d_radii


def _fake(x: Tensor, *_: Any) -> tuple[Tensor, ...]:
    b, n, p = x.shape
    flags, residual = x.new_empty(b, n, dtype=torch.bool), x.new_empty(b, 1, dtype=torch.float64)
    return (
        x.new_empty(b, p),
        x.new_empty(b, n, p),
        x.new_empty(b, n),
        x.new_empty(b, n),
        flags,
        residual,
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
    b, n, p = x.shape
    if b == 0:
        return _fake(x)  # type: ignore[return-value]
    info = torch.finfo(x.dtype)
    smallest, largest = info.tiny**0.5 / info.eps**0.5, info.max**0.5 * info.eps**0.5
    x = x.contiguous() if mask is None else x.where(mask.unsqueeze(-1), 0).contiguous()
    counted = x.new_ones(b, n, dtype=torch.bool) if mask is None else mask.clone()
    radii = torch.linalg.vector_norm(x, dim=-1)
    peak = radii.nan_to_num(info.max).amax() if n else x.new_zeros(())
    tame = smallest < ranks.reduce(peak, group, "MAX").item() < largest
    if not tame:
        finite = x.isfinite().all(-1)
        if strict:
            refuse_non_finite(finite, group)
        x, counted = x.where(finite.unsqueeze(-1), 0), counted & finite

    residual = x.new_zeros(b, dtype=torch.float64)
    if find_median:
        location, centred, residual = centre_rows(x, counted, tame, tol, max_iter, group)
    elif center is not None:
        location = center.clone()
        centred = torch.sub(x, center.unsqueeze(1), out=tiled.allocate(x, x.dtype))
    else:
        location, centred = x.new_zeros(b, p), x
    if centred is not x:
        radii = torch.linalg.vector_norm(centred, dim=-1)

    # Only rows this close to the centre can be on it, or have lost their squares.
    close = 8 * info.eps * torch.linalg.vector_norm(location, dim=-1, keepdim=True) + smallest
    regular = ((radii > close) & (radii < largest) & counted).all().item()
    if regular:
        directions = torch.div(
            centred,
            radii.unsqueeze(-1),
            out=tiled.allocate(x, x.dtype) if centred is x else centred,
        )
    else:
        present = counted & ~coincide(x, location.unsqueeze(1), x.dtype)
        centred = centred.clamp(-info.max, info.max).where(present.unsqueeze(-1), 0)
        centred /= (unit := centred.abs().amax(-1, keepdim=True).clamp_min(info.tiny))
        radii = lengths(centred)
        directions = centred.div_(radii.clamp_min(info.tiny).unsqueeze(-1))
        radii = (radii * unit.squeeze(-1)).clamp_max(info.max)

    if find_median and p == 1:
        anchors = middle_shares(x.squeeze(-1).where(counted, torch.nan), group)
    elif regular and group is None:
        anchors = torch.zeros_like(radii)
    else:
        anchors = (counted & (radii == 0)).to(x.dtype)
        anchors /= ranks.reduce(anchors.sum(-1, keepdim=True), group).clamp_min(1)
    return location, directions, radii, anchors, counted, residual.unsqueeze(-1)
