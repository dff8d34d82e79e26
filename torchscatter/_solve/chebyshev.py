"""Step lengths for a fixed number of steps, which may not look at any value."""

import math

_CYCLE = 4  # a longer cycle has steps so long that a nonlinear map overshoots
_RATE = 0.68  # many equal rows bring the scatter's iteration near its bound, 1 - alpha = 0.7


def lengths(count: int) -> list[float]:
    """Chebyshev's lengths for ``count`` steps of a fixed-point iteration, where a plain one has 1.

    If a plain step multiplies each part of the error by 0 to ``_RATE``, no other lengths leave
    less of the worst part. Each cycle starts at its longest, so that the others mend any overshoot.
    """
    cycles = math.ceil(count / _CYCLE)
    sizes = [(count + k) // cycles for k in range(cycles)]
    angles = [math.pi * (k + 0.5) / (2 * size) for size in sizes for k in range(size)]
    return [1 / (1 - _RATE * math.cos(angle) ** 2) for angle in angles]
