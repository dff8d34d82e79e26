"""Every private or recent interface of torch that the library uses.

Each is looked up when it is needed, and has a slower but safe way on if it is gone.
"""

import concurrent.futures
import contextlib
import ctypes
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.fx.experimental import symbolic_shapes

_T = TypeVar("_T")
AnyBatchNorm: Any = torch.nn.BatchNorm1d.__base__  # the private base that others' norms extend too


def is_plain_eager(*args: Any) -> bool:
    """Whether the tensors hold real values, with no tracer or transform looking on.

    If torch cannot say, they are taken not to, and every call goes through an operator.
    """
    try:
        for a in args:
            if isinstance(a, Tensor) and not (type(a) is Tensor and torch._C._has_storage(a)):
                return False
        if torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack():
            return False
    except AttributeError:
        return False
    return not (torch.jit.is_tracing() or args[0].is_meta)


def is_transformed() -> bool:
    """Whether ``torch.func`` is at work, and so forbids writing to captured tensors."""
    return (
        hasattr(torch._C, "_are_functorch_transforms_active")
        and torch._C._are_functorch_transforms_active()
    )


def is_dual() -> bool:
    """Whether forward-mode autograd might be at work."""
    return bool(getattr(forward_ad, "_current_level", 0) >= 0)


def is_tracked(*args: Any) -> bool:
    """Whether either mode of autograd might be following an argument."""
    if is_dual():
        return True
    return torch.is_grad_enabled() and any(getattr(a, "requires_grad", False) for a in args)


def below_autograd() -> contextlib.AbstractContextManager[Any]:
    """Skip the bookkeeping of gradients, views and in-place steps."""
    guard: Any = getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", torch.no_grad)
    return guard()


def is_exporting() -> bool:
    """``torch.compiler.is_exporting``. Before torch 2.7 only non-strict export can be told."""
    if hasattr(torch.compiler, "is_exporting"):
        return torch.compiler.is_exporting()
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()


def untraced(function: Callable[[], _T]) -> _T:
    """Call ``function`` on real tensors in the middle of a trace. Tracers are local to a thread."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def constant(value: Any) -> Any:
    """A plain number for one that a compiler has made symbolic."""
    if not torch.compiler.is_compiling() and isinstance(value, (int, float)):
        return value
    if _TRACES_GUARDS:
        return symbolic_shapes.guard_scalar(value)
    return list({value: None})[0] if torch.compiler.is_dynamo_compiling() else value  # noqa: RUF015


_TRACES_GUARDS = hasattr(symbolic_shapes, "guard_scalar") and torch.__version__ >= "2.7"


def replace(record: _T, **changes: Any) -> _T:
    """A named tuple's ``_replace``, which the compiler of torch 2.6 cannot follow."""
    fields: Any = record
    return type(record)(
        *[changes.get(name, fields[k]) for k, name in enumerate(type(fields)._fields)]
    )


def openmp_pool() -> list[int]:
    """Where torch's OpenMP runtime starts its threads. Without that, one thread does the work."""
    names = "GOMP_parallel", "omp_get_thread_num", "omp_get_num_threads"
    try:
        library = ctypes.CDLL(torch._C.__file__)
        return [ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0 for name in names]
    except (AttributeError, OSError):
        return [0, 0, 0]


def process_group(name: str) -> Any:
    """The group of this name, or ``None`` if torch cannot look it up."""
    resolve = _find("torch.distributed.distributed_c10d", "_resolve_process_group")
    return resolve and resolve(name)


def register_container(
    cls: type, flatten: Callable[..., Any], unflatten: Callable[..., Any], name: str
) -> None:
    """Let instances pass through ``torch.func`` and export. Without it, only their fields can."""
    register = _find("torch.utils._pytree", "register_pytree_node")
    if register is not None:
        register(cls, flatten, unflatten, serialized_type_name=name)


def register_named_tuple(cls: type, name: str) -> None:
    """Let ``torch.export.save`` store a program that returns this named tuple."""
    register = _find("torch.utils._pytree", "_register_namedtuple")
    if register is not None:
        register(cls, serialized_type_name=name)


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None
