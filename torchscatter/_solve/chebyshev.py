"""Step lengths for a fixed number of steps, which may not look at any value."""

import math
from collections.abc import Iterator

_CYCLE = 5  # a longer cycle has steps so long that a nonlinear map overshoots
# The slowest rate on most data is 1 - alpha, here at the default. Many equal rows reach it.
USUAL_RATE = 0.7
# Along a direction of little variance, as a layer meets in training, the rate is nearer to 1. Only
# the adjoint equation, being linear, can take such long steps. The value suits a CNN's features.
WEAK_RATE = 0.8


def lengths(count: int, rate: float = USUAL_RATE) -> Iterator[float | None]:
    """Chebyshev's lengths for ``count`` steps of a fixed-point iteration. ``None`` is a plain step.

    If a plain step multiplies each part of the error by 0 to ``rate``, these leave the least of
    the worst part. Each cycle starts at its longest and ends plain, which mends any overshoot.
    """
    cycles = math.ceil(count / _CYCLE)
    for size in ((count + k) // cycles for k in range(cycles)):
        *nodes, last = (math.cos(math.pi * (k + 0.5) / (2 * size)) ** 2 for k in range(size))
        yield from (1 / (1 - rate * (node - last) / (1 - last)) for node in nodes)
        yield None
