"""When a fit has finished, and how it ended."""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

FLOAT32_FLOOR = 1e-6  # float32 steps are not trusted to take a float64 problem below this
_GROWTH = 2.0  # a mixed step may raise the best residual by this factor and still count
_LONGEST_PAUSE = 16
_SLOW_STEPS = 3
_PATIENCE = 20  # steps without progress, at a tiny residual, before giving up


class Status(enum.IntEnum):
    """How the solve of one fit ended."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2  # more steps of this kind would not help
    SINGULAR = 3  # a matrix could not be factorised, or a step gave no finite result
    OUT_OF_RANGE = 4  # the numbers strain the dtype, and need the route that rescales them


class Policy(NamedTuple):
    """When to stop, and which liberties a loop may take."""

    tol: float
    max_iter: int
    group: str | None = None  # the ranks that must take their steps together
    sharded: bool = True  # each of them holds a part of the state, not a copy
    mix: bool = True  # False gives the plain iteration
    patient: bool = True  # False gives up on a fit that stops halving its residual
    vary_precision: bool = True  # start in float32 if large, end in float64 if held up
    unread: int = 0  # plain steps to take before the first look at a residual


@dataclass(slots=True)
class Progress:
    """The residuals of one fit so far, and what they say about its next step."""

    fit: int
    residual: float = math.inf
    best: float = math.inf
    rate: float = 1.0
    idle: int = 0
    slow: int = 0  # steps in a row that did not halve the residual
    n_iter: int = 0
    rejections: int = 0
    pause: int = 0  # plain steps still to take
    mixed: bool = False
    rejected: bool = False
    failed: bool = False
    status: Status | None = None

    def update(self, residual: float, sound: bool) -> None:
        """Note a step, which if not ``sound`` gave nothing usable."""
        self.n_iter += 1
        self.residual = residual = residual if sound else math.inf
        self.rejected = self.mixed and residual > _GROWTH * self.best
        self.failed = not (sound or self.rejected)
        self.pause -= 1
        if self.rejected:  # far from the solution mixing can lead backward, so back off
            self.pause = min(2**self.rejections, _LONGEST_PAUSE)
            self.rejections += 1
        self.mixed = self.best < math.inf and self.pause <= 0
        self.idle += 1
        self.slow = 0 if residual < self.best / 2 else self.slow + 1
        if residual < self.best:
            self.rate = max(residual / self.best, 0.01)
            self.best, self.idle = residual, 0

    def judge(self, policy: Policy, provisional: bool) -> bool:
        """Set the status if the fit is over. A ``provisional`` step cannot converge."""
        at_rounding = self.idle >= _PATIENCE and self.residual < FLOAT32_FLOOR
        if self.failed:
            self.status = Status.SINGULAR
        elif self.residual <= policy.tol and not provisional:
            self.status = Status.CONVERGED
        elif at_rounding or (not policy.patient and self.slow >= _SLOW_STEPS):
            self.status = Status.STALLED
        elif self.n_iter >= policy.max_iter:
            self.status = Status.STEP_LIMIT if self.residual < math.inf else Status.SINGULAR
        return self.status is not None


def as_residuals(statuses: list[Status], residuals: list[float]) -> list[float]:
    """The operators' fixed signatures have no status, so they report ``SINGULAR`` as infinity."""
    pairs = zip(statuses, residuals, strict=True)
    return [math.inf if status is Status.SINGULAR else left for status, left in pairs]


def has_solution(residual: Tensor) -> Tensor:
    """Read ``as_residuals``: which fits are not singular."""
    return residual < math.inf
