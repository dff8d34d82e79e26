"""Time rivals fairly, and print tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping


def race(rivals: Mapping[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """The median seconds a call of each rival, over interleaved rounds.

    NumPy and torch have separate thread pools whose idle workers spin, and would slow each
    other. So each turn starts with a pause and an untimed call.
    """
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, rival in rivals.items():
            time.sleep(0.15)
            warm = _seconds(rival)
            repeats = max(1, min(200, round(0.1 / warm)))
            times[name].append(statistics.median(_seconds(rival) for _ in range(repeats)))
    return {name: statistics.median(samples) for name, samples in times.items()}


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def header(title: str, columns: Iterable[str]) -> None:
    """Start a Markdown table."""
    names = list(columns)
    print(f"\n{title}\n")
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    """Add a row to it."""
    texts = (
        f"{c:.0f}"
        if isinstance(c, float) and c >= 1000
        else f"{c:.3g}"
        if isinstance(c, float)
        else str(c)
        for c in cells
    )
    print("| " + " | ".join(texts) + " |", flush=True)
