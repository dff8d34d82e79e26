"""Check the options that several entry points share."""

import math
import sys
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._fit.robust import EstimatorOptions
from ._fit.scale import SCALES
from ._fit.weights import as_weight
from ._math.circular import to_real_rows
from ._solve.diagnosis import require
from ._solve.options import SolverOptions
from ._tables.frames import Columns
from ._tables.inputs import as_tensor, broadcast

MAX_ITER = 500


def is_auto(value: Any) -> bool:
    """Whether an option that may also be a tensor is the string ``"auto"``."""
    return isinstance(value, str) and value == "auto"


def choice(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    """``value``, if it is one of ``allowed``."""
    value = value.item() if isinstance(value, np.generic) else value
    if not any(isinstance(value, type(option)) and value == option for option in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}.")
    return value


def number(
    name: str, value: Any, high: float = 1, *, strict: bool = False, hint: str = ""
) -> float:
    """A finite number from 0 to ``high``, without the ends if ``strict``."""
    real = isinstance(value, (float, Real)) and not isinstance(value, bool)
    if not (real and (0 < value < high if strict else 0 <= value <= high and value < math.inf)):
        interval = f"(0, {high})" if strict else f"[0, {high}]"
        raise ValueError(f"{name} must be a number in {interval}{hint}, got {value!r}.")
    return float(value)


def optional_number(name: str, value: Any, *, strict: bool = False) -> float | None:
    """A number from 0 to 1, or ``None``."""
    return None if value is None else number(name, value, strict=strict, hint=" or None")


def flag(name: str, value: Any) -> bool:
    """True or False."""
    return bool(choice(name, value, (True, False)))


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, ``least`` or more."""
    if isinstance(value, bool) or not isinstance(value, (int, Integral)) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, got {value!r}.")
    return int(value)


def _is_single_value(value: Any) -> bool:
    """Whether an option is for ``number`` to check, and not an array of any kind."""
    return isinstance(value, (float, Real, str)) or value is None


def per_fit(name: str, value: Any, like: Tensor, high: float = 1, hint: str = "") -> Tensor:
    """A coefficient in ``[0, high]`` for each fit of ``like``, ``(..., n, p)``, as ``(b, 1)``."""
    fits = like.shape[:-2]
    if _is_single_value(value):
        return like.new_full((math.prod(fits), 1), number(name, value, high, hint=hint))
    values = as_tensor(value, name).to(like)
    values = broadcast(values, fits, name, "one value a fit").reshape(-1, 1)
    in_range = (values >= 0) & (values <= high) & values.isfinite()
    return require(values, in_range, f"Every value of {name} must be in [0, {high}].")


def alpha_for(alpha: Any, like: Tensor) -> Tensor | float | None:
    """The ``alpha`` option for ``like``, ``(..., n, p)``; ``None`` is automatic."""
    if is_auto(alpha):
        return None
    if _is_single_value(alpha):
        return number("alpha", alpha, hint=" or 'auto'")
    return per_fit("alpha", alpha, like)


def center_for(
    center: Any, like: Tensor, named: str = "median", columns: Columns = None
) -> Tensor | str | None:
    """The ``center`` option for ``like``, ``(..., n, p)``; a point becomes ``(b, p)``.

    For complex rows the point takes its real form.
    """
    if center is None or (isinstance(center, str) and center == named):
        return center
    if isinstance(center, str):
        raise ValueError(f"center must be {named!r}, None or a point, got {center!r}.")
    point = as_tensor(center, "center", columns, allow_complex=like.is_complex()).to(like)
    shape = (*like.shape[:-2], like.shape[-1])
    point = broadcast(point, shape, "center", "one point a fit").reshape(-1, shape[-1])
    if point.is_complex():
        point = to_real_rows(point)
    return require(point, point.isfinite(), "center holds NaN or infinity. Pass a finite point.")


def ridge_option(ridge: Any, like: Tensor | None = None) -> Tensor | float | None:
    """The ``ridge`` option; ``None`` is automatic. Given the rows, it may have one value a fit."""
    if is_auto(ridge):
        return None
    if like is None or _is_single_value(ridge):
        return number("ridge", ridge, hint=" or 'auto'")
    return per_fit("ridge", ridge, like)


def data_scale_option(data_scale: Any) -> float | None:
    """The ``data_scale`` option; ``None`` is automatic."""
    if is_auto(data_scale):
        return None
    return number("data_scale", data_scale, math.inf, strict=True, hint=" or 'auto'")


def estimator_options(
    weight: Any,
    ridge: Any,
    data_scale: Any,
    reweight: Any,
    scale: Any = "median",
    like: Tensor | None = None,
) -> EstimatorOptions:
    """The options of the paper's estimator. With the rows ``like``, the ridge may be a tensor."""
    return EstimatorOptions(
        weight=as_weight(weight),
        ridge=ridge_option(ridge, like),
        data_scale=data_scale_option(data_scale),
        reweight=flag("reweight", reweight),
        scale=choice("scale", scale, SCALES),
    )


def solver_options(
    dtype: torch.dtype,
    tol: Any = None,
    max_iter: Any = MAX_ITER,
    *,
    start: Any = "identity",
    stop: Any = "relative",
    strict: bool = True,
    group: str | None = None,
    steps: Any = None,
) -> SolverOptions:
    """The options of the solver, with the tolerance that suits ``dtype`` and ``stop``."""
    paper = choice("stop", stop, ("relative", "paper")) == "paper"
    if steps is not None:
        steps = count("steps", steps)
        tol = 1e-2 if tol is None else tol
        strict = False
        if paper:
            raise ValueError("stop='paper' reads a residual at each step. Drop it, or steps.")
    if tol is None and paper:
        tol = 1e-6
    elif tol is None:
        tol = 1e-10 if dtype == torch.float64 else 1e-4
    return SolverOptions(
        tol=number("tol", tol, math.inf, strict=True, hint=" or None"),
        max_iter=min(count("max_iter", max_iter), sys.maxsize),  # operators take 64 bits
        dtype=dtype,
        strict=strict,
        group=group,
        start=choice("start", start, ("identity", "sample")),
        stop="scatter" if paper else "relative",
        steps=steps,
    )


def check_steps(steps: Any, alpha: Any, reweight: bool) -> None:
    """Refuse the options that have to read values, which ``steps`` promises not to."""
    if steps is not None and is_auto(alpha):
        raise ValueError(
            "With steps no value is read, but alpha='auto' resamples by the number of rows that "
            "count. Pass a number as alpha, or drop steps."
        )
    if steps is not None and reweight:
        raise ValueError(
            "With steps no value is read, but reweighting, which is the default for scores, "
            "chooses rows by their values. Pass reweight=False, or drop steps."
        )


def check_generator(generator: Any) -> None:
    """Refuse anything but a generator or ``None``, a seed above all."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator or None, got {generator!r}.")


def draw_seed(generator: Any) -> Tensor:
    """One seed from ``generator``, or from the global state if there is none."""
    check_generator(generator)
    if generator is None:
        return torch.randint(2**62, (), device="cpu")
    return torch.randint(2**62, (), generator=generator, device=generator.device)


def check_format(owner: str, stored: int, current: int) -> None:
    """Refuse state that a later release wrote."""
    if stored > current:
        raise RuntimeError(
            f"This {owner} state has format {stored}, but this release reads formats up to "
            f"{current}. Upgrade torchscatter."
        )
