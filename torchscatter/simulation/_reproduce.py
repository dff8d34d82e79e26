"""Run figures, and write them as PNG and CSV."""

import csv
import functools
import importlib.util
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from .. import _options
from ._data import Device, Setting, draw
from ._experiments import Result, compare_estimators, rank_outliers, sweep_alpha
from ._figures import FIGURES, Figure
from ._store import Store


def reproduce(
    figures: Sequence[str] = (),
    *,
    out: str | Path = "results",
    trials: int | None = None,
    seed: int = 0,
    device: Device = "cpu",
    dtype: torch.dtype = torch.float64,
    quick: bool = False,
) -> list[Path]:
    """Write the paper's figures to ``out``, with progress on stderr, and list the files.

    An interrupted run resumes with the same numbers. Without matplotlib only the CSV files
    are written.

    Args:
        figures: Any of ``outlier-distance``, ``outlier-types``, ``dimension``,
            ``alpha-25``, ``alpha-50``, ``xi``, ``k``, ``t`` and ``ranking``; all if empty.
        out: The folder.
        trials: For each setting: by default 1000, or 20 if ``quick``.
        seed: Fixes every random number.
        device: Where to compute.
        dtype: float64 or float32.
        quick: Use coarse grids of ``p`` and ``alpha``.

    Raises:
        ValueError: The device is absent, or ``out`` holds a run with other settings.
    """
    figures = [figures] if isinstance(figures, str) else figures
    names = [_options.choice("figure", name, tuple(FIGURES)) for name in figures or FIGURES]
    run: dict[str, Any] = {
        "trials": _options.count("trials", (20 if quick else 1000) if trials is None else trials),
        "seed": _options.count("seed", seed, least=0),
        "device": _available(device),
        "dtype": _options.choice("dtype", dtype, (torch.float64, torch.float32)),
    }
    folder = Path(out)
    store = Store(
        folder, {**run, "device": run["device"].type, "dtype": str(dtype), "quick": quick}
    )
    can_plot = importlib.util.find_spec("matplotlib") is not None
    if not can_plot:
        _say("matplotlib is missing, so there will be no pictures. Install the 'plot' extra.\n")

    written = []
    for name in names:
        figure = FIGURES[name]
        rows = (
            _points(figure, seed) if figure.kind == "points" else _measure(name, store, run, quick)
        )
        written.append(_write_csv(folder / f"{name}.csv", rows))
        if name == "dimension":
            written.append(_write_csv(folder / "dimension-table.csv", _table(rows)))
        if can_plot:
            from ._plots import plot

            written.append(folder / f"{name}.png")
            plot(figure.kind, rows, written[-1])
    return written


def _available(device: Device) -> torch.device:
    try:
        torch.ones(1, device=device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"The device '{device}' is not available here. Use 'cpu'.") from error
    return torch.device(device)


def _points(figure: Figure, seed: int) -> list[dict[str, Any]]:
    return [
        {"panel": panel, "x": x, "y": y, "outlier": int(k >= setting.n - setting.outliers)}
        for panel in figure.panels
        for setting in figure.settings(panel, quick=False)
        for k, (x, y) in enumerate(draw(setting, seed=seed)[0].tolist())
    ]


def _measure(name: str, store: Store, run: dict[str, Any], quick: bool) -> list[dict[str, Any]]:
    figure = FIGURES[name]
    experiments: dict[str, Callable[..., list[Result]]] = {
        "dimension": compare_estimators,
        "alpha": functools.partial(sweep_alpha, alphas=(0, 0.1, 0.3, 0.6, 1))
        if quick
        else sweep_alpha,
        "ranking": rank_outliers,
    }
    cells = [(panel, s) for panel in figure.panels for s in figure.settings(panel, quick)]
    rows = []
    for done, (panel, setting) in enumerate(cells, 1):
        experiment = functools.partial(experiments[figure.kind], setting, **run)
        for result in store.results(figure.kind, setting, experiment):
            rows.append(
                _row(panel, setting, result, "found" if figure.kind == "ranking" else "rmse")
            )
        if sys.stderr.isatty() and done < len(cells):
            _say(f"{name}: {done}/{len(cells)}\r")
        elif done == len(cells) or cells[done][0] != panel:
            _say(f"{name}: {done}/{len(cells)}\n")
    if failures := sum(row["unconverged"] for row in rows):
        _say(f"{name}: {failures} fits did not converge; the CSV file counts them.\n")
    return rows


def _row(panel: str, setting: Setting, result: Result, measure: str) -> dict[str, Any]:
    return {
        "panel": panel,
        "p": setting.p,
        "estimator": result.estimator,
        "alpha": result.alpha,
        measure: result.value,
        "standard_error": result.standard_error,
        "unconverged": result.unconverged,
    }


def _table(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The same RMSE values, with a column for each estimator."""
    table: dict[tuple[str, int], dict[str, Any]] = {}
    for row in rows:
        line = table.setdefault((row["panel"], row["p"]), {"panel": row["panel"], "p": row["p"]})
        line[row["estimator"]] = round(row["rmse"], 3)
    return list(table.values())


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> Path:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def _say(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)
