"""Whitening by the shortcut's fit, as a single node of the autograd graph.

With rows ``z_i``, ``w_i = W' z_i``, squares ``t_i = |z_i|^2`` and distances ``m_i = |w_i|^2``,

    V        = sum_i c_i z_i z_i' + ridge I,    c_i proportional to 1 / lerp(m_i, t_i, alpha)
    output_i = f_i w_i * weight + bias,         f_i = max(scale, m_i / radius^2)^(-1/2)

The backward pass is that of ``implicit`` and ``centering`` in whitened coordinates, where
``V^-1`` is the identity and takes no products. A gradient of ``V`` is written
``G = W^-1 g_V W^-T``. Higher and batched derivatives refit by the general route.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fit.robust import fit_robust
from .._fit.transform import Affine, whitened_sample
from .._math import roots, tiled
from .._math.quantiles import SPREAD_FROM, spread_shares
from .._runtime.compat import is_plain_eager, is_tracked
from .._runtime.convert import cast
from .._runtime.operators import unrecorded
from .._runtime.precision import without_autocast
from .._solve.centering import nearly_one
from .._solve.diagnosis import warn_if_adjoint_unconverged
from .._solve.loop import MOST_LEVERAGE, Step, iterate
from .._solve.stopping import Policy
from .shortcut_fit import Options, ShortcutFit

_SLACK = 2  # times tol; at 10, float32 gradients stray more than 1e-3 from float64
_LONGEST_GRADIENT = 1e15


class _Constants(NamedTuple):
    options: Options
    method: str
    radius: float | None
    scale: float
    ridge: float
    middle: tuple[float, float]


class _Saved(NamedTuple):
    centred: Tensor
    white: Tensor
    weight: Tensor | None
    whitener: Tensor
    values: Tensor | None  # with the vectors, the eigensystem of a ZCA whitener
    vectors: Tensor | None
    squares: Tensor
    distances: Tensor
    factors: Tensor


def whiten_by_shortcut(
    x: Tensor, fit: ShortcutFit, options: Options, method: str, radius: float | None, affine: Affine
) -> Tensor:
    """``whitened_sample`` for the rows ``x`` that gave ``fit``."""
    constants = _Constants(options, method, radius, fit.scale, fit.ridge, fit.middle)
    result: Tensor = _Whitening.apply(x, *(affine or (None, None)), fit, constants)[0]
    return result


class _Whitening(torch.autograd.Function):
    """Its second output is ``x`` less a constant. Kept in place of ``x``, which the caller
    may overwrite, it is how higher derivatives find their way back."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Any, bias: Any, fit: ShortcutFit, given: _Constants
    ) -> tuple[Tensor, Tensor]:
        with unrecorded(x):
            centred = fit.centred if given.options.find_median else fit.centred.clone()
            root: tuple[Tensor, Tensor | None, Tensor | None]
            if given.method == "zca":
                root = roots.symmetric_root(fit.scatter)
            else:
                root = roots.factorise(fit.scatter, given.method), None, None
            white = torch.bmm(centred, root[0])
            factors = (fit.distances * _per_distance(given)).clamp_min_(fit.scale).rsqrt_()
            result = white * factors
            if weight is not None:
                torch.addcmul(bias, result, weight, out=result)
        ctx.given = given
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(centred, white, weight, *root, fit.squares, fit.distances, factors)
        return result, centred

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, g_centred: Tensor | None) -> tuple[Any, ...]:
        if g is None:
            return g_centred, None, None, None, None
        at, (for_x, _, for_bias) = _Saved(*ctx.saved_tensors), ctx.needs_input_grad[:3]
        found = None
        if not torch.is_grad_enabled() and not is_tracked(g) and is_plain_eager(g):
            with unrecorded(g):
                found = _gradients(g.contiguous(), at, ctx.given, for_x)
        g_x, g_weight = found or _general_gradients(g, at, ctx.given)
        g_x = g_x if g_centred is None or g_x is None else g_x + g_centred
        return g_x, g_weight, g.sum((0, 1)) if for_bias else None, None, None


def _per_distance(given: _Constants) -> float:
    return 0 if given.radius is None else given.radius**-2


def _gradients(
    g: Tensor, at: _Saved, given: _Constants, for_x: bool
) -> tuple[Tensor | None, Tensor | None] | None:
    """Those of the rows and the weight; ``None`` if the numbers are awkward."""
    g_white, g_weight = g * at.factors, None
    scratch = g_white * at.white
    if at.weight is None:
        g_log_factors = scratch.sum(2, keepdim=True)
    else:
        g_weight, g_log_factors = scratch.sum((0, 1)), torch.bmm(scratch, at.weight.view(1, -1, 1))
        g_white.mul_(at.weight)
    if not for_x:
        return None, g_weight
    lengths = torch.linalg.vector_norm(g_white, dim=2, keepdim=True)
    size = torch.bmm(lengths.mT, lengths * at.distances).item() ** 0.5
    if not 1 / _LONGEST_GRADIENT < size < _LONGEST_GRADIENT:
        return None

    # The factors depend on |w_i| alone, so one product carries their part to W as well.
    g_white.addcmul_(at.white, _through_factors(g_log_factors, at, given))
    direct = _through_whitener(tiled.cross(at.white, g_white), at)
    g_x, along = _through_equation(g_white, direct, size, scratch, at, given)
    if given.options.find_median and not _through_median(g_x, along, at):
        return None
    return g_x.addcmul_(at.centred, along), g_weight


def _through_whitener(moment: Tensor, at: _Saved) -> Tensor:
    """``G`` from ``W' g_W``. Each method splits an entry and its mirror image its own way."""
    if at.values is None or at.vectors is None:
        part = moment.triu_()
        part.diagonal(0, 1, 2).div_(2)
    else:
        part = torch.bmm(torch.bmm(at.vectors.mT, moment), at.vectors)
        part.mul_(at.values).div_(at.values + at.values.mT)
        part = torch.bmm(torch.bmm(at.vectors, part), at.vectors.mT)
    return (part + part.mT).mul_(-0.5)


def _through_factors(g_log: Tensor, at: _Saved, given: _Constants) -> Tensor:
    """From gradients of ``log f_i`` to multiples of ``w_i``: by clipping, or by the scale."""
    clipped = g_log * (at.distances * _per_distance(given) > given.scale)
    g_median = g_log.sub_(clipped).sum() / sum(given.middle)
    multiples = clipped.div_(at.distances)
    ties = [cast(at.distances == middle, g_log.dtype) for middle in given.middle]
    shares = ties[0].div_(ties[0].sum()).addcdiv_(ties[1], ties[1].sum())
    if given.options.estimator.training and shares.shape[1] >= SPREAD_FROM:
        ratios = at.distances * (2 / sum(given.middle))
        shares = spread_shares(shares / 2, ratios)
        g_median = g_median * 2 / torch.bmm(shares.mT, ratios)
    return multiples.addcmul_(shares, g_median).neg_()


def _through_equation(
    g_white: Tensor, direct: Tensor, size: float, turned: Tensor, at: _Saved, given: _Constants
) -> tuple[Tensor, Tensor]:
    """The gradient of each centred row, in two parts: a vector, and a multiple of the row.

    The unknown is ``m_i`` times the gradient that reaches ``m_i`` through ``c_i``. Its error is
    judged against ``size``, that of the incoming gradient. ``turned`` is space for ``w_i' G``.
    """
    (_, n, p), alpha, solver = g_white.shape, given.options.alpha, given.options.solver
    inverses = at.distances.lerp(at.squares, alpha).reciprocal_()
    shares = inverses.mT / torch.bmm(inverses.mT, at.squares)
    coefficients = shares.mT * ((1 - given.ridge) * p)
    gain, dtype = (inverses * at.distances).mul_(alpha - 1), g_white.dtype
    # A row's own leverage and the rest of the sample undo known shares of a move.
    stretch = 1 / (1 - min((1 - alpha) * (p / n + 2 / (p + 2)), MOST_LEVERAGE))

    def respond(g_scatter: Tensor, state: Tensor) -> Step:
        forms = tiled.dot(torch.bmm(at.white, g_scatter, out=turned), at.white)
        level = torch.bmm(shares, forms)  # the part that fixing the trace undoes
        g_log = forms.addcmul_(level, at.squares, value=-1).mul_(coefficients)  # of log c
        return Step(state.lerp(gain * g_log, stretch).double(), (level, g_log))

    def step(state: Tensor, dtype: torch.dtype, white: Tensor) -> Step:
        state = cast(state, dtype)
        scaled = torch.mul(white, state / at.distances, out=turned)
        return respond(direct - tiled.cross(scaled, white), state)

    start = respond(direct, torch.zeros_like(gain)).image
    tol = max(_SLACK * solver.tol, 30 * torch.finfo(dtype).eps)
    policy = Policy(tol, solver.max_iter, vary_precision=False)
    solution = iterate(step, start, [at.white], [], policy, [size])
    warn_if_adjoint_unconverged(solution.residuals[0], tol, solver.max_iter)
    level, g_log = solution.extras
    g_white.addcmul_(turned, coefficients, value=2)
    g_white.addcmul_(at.white, cast(solution.image, dtype) / at.distances, value=2)
    along = g_log.mul_(inverses).mul_(-2 * alpha).addcmul_(coefficients, level, value=-2)
    return torch.bmm(g_white, at.whitener.mT, out=turned), along


def _through_median(g_x: Tensor, along: Tensor, at: _Saved) -> bool:
    """Let the centre follow the rows, whose gradients are ``g_x_i + along_i z_i``.

    False says that rounding has made its Hessian singular.
    """
    pull = at.squares.rsqrt()
    bend = pull / at.squares
    hessian = tiled.gram(at.centred, bend).neg_()
    hessian.diagonal(0, 1, 2).add_(pull.sum(), alpha=1 / nearly_one(pull.dtype))
    force = torch.baddbmm(g_x.sum(1, keepdim=True), along.mT, at.centred)
    upper, failure = torch.linalg.cholesky_ex(hessian, upper=True)
    shift = torch.linalg.solve_triangular(upper.mT, force.mT, upper=False)
    shift = torch.linalg.solve_triangular(upper, shift, upper=True)
    along.addcmul_(torch.bmm(at.centred, shift), bend)
    g_x.addcmul_(pull, shift.mT, value=-1 / nearly_one(pull.dtype))
    return not failure.item()


def _general_gradients(g: Tensor, at: _Saved, given: _Constants) -> tuple[Tensor, Tensor | None]:
    """``_gradients`` by a route that can itself be differentiated or mapped."""
    options, higher = given.options, torch.is_grad_enabled()
    with torch.enable_grad(), without_autocast(g):
        # Aliases, or a weight that also helped to make the rows would be counted twice.
        x, *weights = inputs = [_alias(t) for t in (at.centred, at.weight) if t is not None]
        center, alpha = "median" if options.find_median else None, x.new_full((1, 1), options.alpha)
        sample, fit, *_ = fit_robust(
            x, None, center, alpha, None, options.estimator, options.solver
        )
        whitener = roots.whitener(fit.scatter, given.method)
        result = whitened_sample(sample, fit, whitener, given.radius, None)
        result = result * weights[0] if weights else result
        g_x, *g_weights = torch.autograd.grad(result, inputs, g, create_graph=higher)
    return g_x, g_weights[0] if weights else None


def _alias(tensor: Tensor) -> Tensor:
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_()
