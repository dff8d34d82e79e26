"""Score the packed rows of a native fit."""

from typing import Any

import torch
from torch import Tensor

from .._fit import transform
from .._kernels.gate import DeclinedError
from .._math import roots
from .choice import decline
from .layout import Frame
from .native_fit import is_first_order, pull_back, run


def score_natively(packed: Tensor, scatter: Tensor, scale: Tensor, frame: Frame) -> Tensor | None:
    """The ``(b, n)`` squared distances, unless they are so large that they must saturate."""
    try:
        return _Scores.apply(packed, scatter, scale, frame)
    except DeclinedError as reason:
        decline(str(reason))
        return None


class _Scores(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, packed: Tensor, scatter: Tensor, scale: Tensor, frame: Frame) -> Tensor:
        (scores,) = run("score", frame, "scores", {}, packed=packed, scatter=scatter, scale=scale)
        ctx.frame = frame
        ctx.save_for_backward(packed, scatter, scale)
        return scores

    @staticmethod
    def backward(ctx: Any, g_scores: Tensor) -> tuple[Tensor | None, ...]:
        packed, scatter, scale = ctx.saved_tensors
        frame = ctx.frame
        if is_first_order(g_scores):
            g_packed = frame.new_packed()
            try:
                g_scatter, g_scale = run(
                    "score_backward",
                    frame,
                    "g_scatter g_scale",
                    {"g_packed": g_packed},
                    packed=packed,
                    scatter=scatter,
                    scale=scale,
                    g_scores=g_scores,
                )
                return g_packed, g_scatter, g_scale, None
            except DeclinedError as reason:
                decline(str(reason))

        def score(packed: Tensor, scatter: Tensor, scale: Tensor) -> list[Tensor]:
            whitener = transform.with_scale(roots.whitener(scatter, "cholesky"), scale)
            return [transform.squared_distances(frame.tiling.unpack(packed), whitener)]

        return *pull_back(score, [packed, scatter, scale], [g_scores]), None
