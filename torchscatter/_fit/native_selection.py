"""The selection of clean rows on the compiled kernels, for rows on one rank.

Ask ``native.objection`` first. These functions raise ``DeclinedError`` where the torch route must
take over. No result has a gradient.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels import native
from .._kernels.gate import DeclinedError
from . import ridge
from . import selection_constants as constants


class Selection(NamedTuple):
    """The rows that look clean."""

    kept: Tensor  # (b, n)
    distances: Tensor  # (b, n): squared, each from a fit of the other kept rows
    size: Tensor  # (b, 1), float64: how many rows are kept; with weights, their effective number


def column_ties(
    x: Tensor, counted: Tensor | None, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The ``step`` and ``share`` of ``ties.find_ties``, for ``(b, n, p)`` rows."""
    step, share = run_on_rows(
        "ties",
        x,
        "tie_step tie_share",
        mask=counted,
        mass=weights,
        chance=constants.CHANCE,
        winsor=constants.WINSOR,
    )
    return step, share


def select(
    centred: Tensor,
    counted: Tensor | None,
    *,
    jitter: Tensor,
    share: Tensor | float,
    find_mean: bool,
    distances: Tensor | None = None,
    scatter: Tensor | None = None,
    weights: Tensor | None = None,
    center: Tensor | None = None,
    small_share: float = 1.0,
) -> Selection:
    """Find the core of each sample and regrow it, as ``reweight.Chooser`` does.

    Args:
        centred: ``(b, n, p)``: the rows about their robust centre.
        counted: ``(b, n)``: the rows that are finite and not masked, or ``None`` for all.
        jitter: ``(b, p)``: the standard deviation that is added to each column, for its ties.
        share: The share of the rows that is taken to be clean, or ``(b, 1)`` of them.
        find_mean: Whether each refit finds its own centre.
        distances: ``(b, n)``: ``e' V^-1 e`` for each row's unit direction ``e``.
        scatter: ``(b, p, p)``: ``V``, in place of ``distances``.
        weights: ``(b, n)``: positive for the counted rows and zero for others, or ``None``.
        center: ``(b, p)``: the robust centre, if the rows are not about it yet.
        small_share: The share to take instead if over a quarter of the rows stand apart.
    """
    if distances is None and scatter is None:
        raise ValueError("The selection needs either distances or a scatter.")
    if not isinstance(share, Tensor):
        share = centred.new_full((len(centred), 1), share, dtype=torch.float64)
    kept, held_out, count = run_on_rows(
        "select",
        centred,
        "kept held_out kept_count",
        mask=counted,
        mass=weights,
        distances=distances,
        scatter=scatter,
        jitter=jitter,
        share=share,
        center=center,
        small_share=small_share,
        upper_level=constants.UPPER_LEVEL,
        lopsided=constants.LOPSIDED,
        least_ratio=constants.LEAST_RATIO,
        find_mean=find_mean,
        level=constants.LEVEL,
        rounds=constants.ROUNDS,
        directions=constants.DIRECTIONS,
        sharpening_steps=constants.SHARPENING_STEPS,
        least_cluster=constants.LEAST_CLUSTER,
        gap=constants.GAP,
        **ridge.constants(centred.shape[2]),
    )
    return Selection(kept, held_out, count)


def run_on_rows(
    routine: str, rows: Tensor, wanted: str, into: dict[str, Tensor] | None = None, /, **inputs: Any
) -> list[Tensor]:
    """The ``wanted`` results for ``(b, n, p)`` rows. It declines unless every fit ends well."""
    fits, n, p = rows.shape
    tiling = native.tiling_for(n, p, rows.itemsize, torch.get_num_threads())
    call = native.call_for(fits, tiling, n, rows.dtype)
    statuses, results = call.run(routine, wanted, into or {}, x=rows.mT.unsqueeze(1), **inputs)
    if any(statuses):
        raise DeclinedError("the kept rows coincide, or a row's length is out of range")
    return results
