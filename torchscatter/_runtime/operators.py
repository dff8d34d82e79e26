"""Turn an eager routine and its derivatives into something all of torch can handle.

An operator may loop, branch on values, warn and raise. It is wrapped twice: as a custom
op, which ``torch.compile``, ``torch.export`` and the meta device treat as opaque,
and as an ``autograd.Function``, which ``torch.func`` needs for forward mode. Derivatives
are written with tensor operations and other operators, so higher orders follow.
"""

import contextlib
import functools
import inspect
from collections import namedtuple
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from .compat import below_autograd, is_dual, is_plain_eager, is_tracked
from .convert import dense
from .inline import Inline, is_inline
from .precision import full_precision, without_autocast

_P = ParamSpec("_P")
_R = TypeVar("_R")


@contextlib.contextmanager
def unrecorded(like: Tensor) -> Iterator[None]:
    """No global setting has a say, and views and in-place steps need no bookkeeping."""
    with (
        without_autocast(like),
        full_precision,
        np.errstate(all="ignore"),
        below_autograd() if is_plain_eager(like) or not is_inline() else torch.no_grad(),
    ):
        yield


def operator(
    name: str,
    fake: Callable[..., Any],
    *,
    vjp: Callable[..., dict[str, Any]] | None = None,
    jvp: Callable[..., tuple[Tensor, ...]] | None = None,
    differentiable: int = 0,
    forget: Sequence[str] = (),
    opaque: bool = False,
) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Register the decorated routine.

    Args:
        name: In ``torch.ops.torchscatter``. Exported graphs hold it, and the signature, for good.
        fake: Maps the arguments to empty, contiguous outputs of the right shapes.
        vjp: ``vjp(inputs, outputs, *cotangents)`` gives gradients by argument name. A dear
            one may be a function, which is called only if that gradient is wanted.
        jvp: ``jvp(inputs, outputs, tangents)`` gives the tangents of the outputs.
            ``inputs`` and ``tangents`` are named tuples of the arguments.
        differentiable: How many of the leading outputs have derivatives.
        forget: Arguments that the derivatives do not read, and so are not kept alive.
            ``"outputs"`` stands for all of those.
        opaque: It stays an operator even in the inline mode.
    """

    def register(routine: Callable[_P, _R]) -> Callable[_P, _R]:
        names = list(inspect.signature(routine).parameters)
        arguments = namedtuple("arguments", names)  # type: ignore[misc]

        def kernel(*args: Any) -> Any:
            with unrecorded(args[0]):
                return _map(dense, routine(*args))  # type: ignore[call-arg]

        @torch.library.custom_op(f"torchscatter::{name}", mutates_args=())
        @functools.wraps(routine)
        def op(*args: Any) -> Any:
            return _map(Tensor.contiguous, kernel(*args))  # as ``fake`` says

        op.register_fake(fake)
        op.register_vmap(functools.partial(_fold_into_fits, op))

        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            outputs = _as_tuple(output)
            ctx.mark_non_differentiable(*outputs[differentiable:])
            kept = [None if k in forget else v for k, v in zip(names, inputs, strict=True)]
            ctx.constants = [None if isinstance(v, Tensor) else v for v in kept]
            ctx.n_outputs, ctx.inline = len(outputs), is_inline()
            tensors = [v if isinstance(v, Tensor) else None for v in kept]
            tensors += () if "outputs" in forget else outputs
            ctx.save_for_backward(*tensors)
            ctx.save_for_forward(*tensors)

        def restore(ctx: Any) -> tuple[Any, tuple[Tensor, ...]]:
            saved = ctx.saved_tensors
            merged = (c if t is None else t for c, t in zip(ctx.constants, saved, strict=False))
            return arguments(*merged), saved[len(names) :]

        def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
            assert vjp is not None
            (inputs, outputs), given = restore(ctx), cotangents[:differentiable]
            if all(g is None for g in given):
                return (None,) * len(names)
            given = tuple(
                torch.zeros_like(outputs[k]) if g is None else g for k, g in enumerate(given)
            )
            with without_autocast(given[0]), Inline(ctx.inline):
                grads = vjp(inputs, outputs, *given)
                wanted = zip(names, ctx.needs_input_grad, strict=True)
                found = [grads.get(key) if needed else None for key, needed in wanted]
                return tuple(g() if callable(g) else g for g in found)

        def push_forward(ctx: Any, *tangents: Tensor | None) -> Any:
            assert jvp is not None
            inputs, outputs = restore(ctx)
            with without_autocast(outputs[0] if outputs else inputs[0]), Inline(ctx.inline):
                result = jvp(inputs, outputs, arguments(*tangents))
            if ctx.n_outputs == 1:
                return result[0]
            return (*result, *[None] * (ctx.n_outputs - differentiable))

        def run_and_save(ctx: Any, *args: Any) -> Any:
            setup_context(ctx, args, output := kernel(*args))
            ctx.set_materialize_grads(is_dual())  # or even flags and counts get zero gradients
            return output

        def dispatch(inline: bool, *args: Any) -> Any:
            if not differentiable:
                args = tuple(a.detach() if isinstance(a, Tensor) else a for a in args)
            with Inline(inline):
                if not is_plain_eager(*args):
                    return general.apply(*args) if differentiable else traced(*args)
                # The operator and torch.func's protocol cost as much as a step of a small fit.
                return eager.apply(*args) if differentiable and is_tracked(*args) else kernel(*args)

        def traced(*args: Any) -> Any:
            return kernel(*args) if is_inline() and not opaque else op(*args)

        def call(*args: Any, **named: Any) -> Any:
            return dispatch(is_inline(), *args, *[named[key] for key in names[len(args) :]])

        derivatives = {"backward": backward, "jvp": push_forward}
        eager = _function(name, forward=run_and_save, **derivatives)
        general = _function(
            name,
            forward=traced,
            setup_context=setup_context,
            vmap=functools.partial(_fold_into_fits, call),
            **derivatives,
        )
        if differentiable:
            op.register_autograd(backward, setup_context=setup_context)
        torch.compiler.allow_in_graph(dispatch)
        call.__name__, call.__doc__ = routine.__name__, routine.__doc__
        return call

    return register


def _function(name: str, **methods: Callable[..., Any]) -> Any:
    return type(name, (torch.autograd.Function,), {k: staticmethod(f) for k, f in methods.items()})


def _fold_into_fits(call: Any, info: Any, in_dims: Sequence[int | None], *args: Any) -> Any:
    """The one vmap rule: a mapped axis is just more fits."""
    size = info.batch_size
    spread = [
        (a.expand(size, *a.shape) if dim is None else a.movedim(dim, 0))
        if isinstance(a, Tensor)
        else a
        for a, dim in zip(args, in_dims, strict=True)
    ]
    result = call(*(a.flatten(0, 1) if isinstance(a, Tensor) else a for a in spread))
    return _map(lambda t: t.unflatten(0, spread[0].shape[:2]), result), _map(lambda _: 0, result)


def _as_tuple(result: Any) -> tuple[Tensor, ...]:
    return result if isinstance(result, tuple) else (result,)


def _map(function: Callable[[Tensor], Any], result: Any) -> Any:
    return tuple(map(function, result)) if isinstance(result, tuple) else function(result)
