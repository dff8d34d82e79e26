"""Time rivals fairly, and print tables."""

import argparse
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any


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


def alone(function: Callable[..., Any], *args: object) -> Any:
    """Call ``function`` in a new process, whose peak memory is then its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def cost(call: Callable[[], object]) -> tuple[float, int]:
    """The seconds of a call, and the most bytes that it adds to the resident set, on Linux."""

    def resident(key: str) -> int:
        return 1024 * int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    before = resident("VmRSS")
    return _seconds(call), resident("VmHWM") - before


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """A command that runs all of the parts, or those named after ``--only``."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=list(named), default=list(named))
    for name in parser.parse_args().only:
        named[name]()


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
