"""Chi-square constants, as plain numbers that a compiler may fold."""

import functools

import torch
from scipy import special

from .._runtime.compat import constant


def quantile(level: float, p: int) -> float:
    """The ``level`` quantile of chi-square with ``p`` degrees of freedom."""
    if type(p) is int and not torch.compiler.is_compiling():
        return _cached("chdtri", p, 1 - level)
    return float(_evaluate("chdtri", constant(p), 1 - constant(level)))


def cdf(value: float, p: int) -> float:
    """The chance that chi-square with ``p`` degrees of freedom is below ``value``."""
    return float(_evaluate("chdtr", constant(p), constant(value)))


@torch.compiler.assume_constant_result
def _evaluate(function: str, p: float, argument: float) -> str:
    """As text, since the compiler of torch 2.6 fails on a constant that is a float."""
    return repr(_cached(function, p, argument))


@functools.lru_cache(maxsize=256)
def _cached(function: str, p: float, argument: float) -> float:
    return float(getattr(special, function)(p, argument))
