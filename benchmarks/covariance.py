"""The accuracy, speed and memory of ``robust_covariance``, beside those of its peers."""

import functools
import warnings

import numpy as np
import torch
from skfolio.datasets import load_sp500_dataset
from sklearn.covariance import MinCovDet, ledoit_wolf

import torchscatter as ts

from . import covariance_grid as grid
from .timing import alone, cost, header, race, row, run_parts

SEEDS = 10
METHODS = {
    "`robust_covariance`": ts.robust_covariance,
    "`robust_scatter`": ts.robust_scatter,
    "`reweight=True`": functools.partial(ts.robust_scatter, reweight=True),
}
SPEED_SHAPES = [(200, 5), (1000, 30), (2000, 100), (50_000, 16), (300, 250, 20)]
TRADING_DAYS = 252
DAYS_HELD = 20


def _geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.log(values).mean()))


def _ratios(cell: grid.Cell) -> list[float]:
    """Each method's error over that of the best peer in this cell."""
    best = min(grid.mean_error(peer, cell, SEEDS) for peer in grid.peers(cell).values())
    errors = [
        grid.mean_error(lambda x, method=method: method(x).covariance.numpy(), cell, SEEDS)
        for method in METHODS.values()
    ]
    return [error / best for error in errors]


def _report_grid(title: str, cells: list[grid.Cell]) -> None:
    ratios = {cell: _ratios(cell) for cell in cells}
    header(f"{title}: error over the best peer's, as geometric mean (worst)", ["rows", *METHODS])
    for kind in [*dict.fromkeys(cell.rows for cell in cells), "all"]:
        chosen = [values for cell, values in ratios.items() if kind in (cell.rows, "all")]
        by_method = [list(values) for values in zip(*chosen, strict=True)]
        row(kind, *(f"{_geometric_mean(values):.2f} ({max(values):.2f})" for values in by_method))


def accuracy() -> None:
    _report_grid("The main grid", list(grid.cells()))


def other_accuracy() -> None:
    _report_grid("Other sizes, spectra and outliers", list(grid.cells(other=True)))


def portfolio() -> None:
    """Hold the portfolio of least estimated variance for a month, and then estimate again."""
    prices = load_sp500_dataset().loc["2000":]
    returns = torch.tensor(prices.pct_change().dropna().to_numpy())
    methods = {
        "sample": lambda x: ts.functional.sample_covariance(x).covariance,
        "Ledoit-Wolf": lambda x: torch.tensor(np.stack([ledoit_wolf(w)[0] for w in x.numpy()])),
        "`robust_covariance`": lambda x: ts.robust_covariance(x).covariance,
        "with `contamination=0`": lambda x: ts.robust_covariance(x, contamination=0).covariance,
    }
    header("Yearly volatility, in %", ["days in the window", *methods])
    days = range(250, len(returns) - DAYS_HELD, DAYS_HELD)
    future = torch.stack([returns[day : day + DAYS_HELD] for day in days])
    for window in (60, 250):
        past = torch.stack([returns[day - window : day] for day in days])
        volatilities = []
        for method in methods.values():
            holdings = torch.linalg.inv(method(past)).sum(2, keepdim=True)
            gains = future @ (holdings / holdings.sum(1, keepdim=True))
            volatilities.append(f"{100 * TRADING_DAYS**0.5 * gains.std():.2f}")
        row(window, *volatilities)


def _contaminated(*shape: int) -> torch.Tensor:
    """Correlated Gaussian rows in float64, of which a tenth are a cluster."""
    torch.manual_seed(0)
    x = torch.randn(shape, dtype=torch.float64)
    x[..., : shape[-2] // 10, :] += 3
    return x @ torch.linalg.cholesky(torch.tensor(grid.true_covariance("AR", shape[-1]))).T


def _min_cov_det(x: torch.Tensor) -> float:
    """Seconds for all fits. They take alike, so at most ten of a batch are timed."""
    samples = x.reshape(-1, *x.shape[-2:]).numpy()
    timed = samples[:10] if len(samples) > 1 else samples.repeat(5 if x.numel() < 10**5 else 1, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = [cost(functools.partial(MinCovDet(random_state=0).fit, rows))[0] for rows in timed]
    return len(samples) * float(np.median(times))


def speed() -> None:
    columns = ["shape", "ms", "times as fast as MinCovDet", "cost in `robust_scatter` fits"]
    header("Speed in float64", columns)
    speedups = []
    for shape in SPEED_SHAPES:
        x = _contaminated(*shape)
        rivals = {
            "ours": functools.partial(ts.robust_covariance, x),
            "plain": functools.partial(ts.robust_scatter, x),
        }
        times = race(rivals, rounds=5)
        speedups.append(_min_cov_det(x) / times["ours"])
        name = " x ".join(map(str, shape))
        row(name, 1000 * times["ours"], speedups[-1], times["ours"] / times["plain"])
    row("geometric mean", "", _geometric_mean(speedups), "")


def _time_and_memory(n: int) -> tuple[float, float]:
    ts.robust_covariance(torch.randn(1000, 32))
    x = torch.randn(n, 32)
    x[: n // 10] += 3
    call = functools.partial(ts.robust_covariance, x)
    extra_bytes = cost(call)[1]
    return min(cost(call)[0] for _ in range(3)), extra_bytes / x.nbytes


def growth() -> None:
    header("32 columns in float32", ["rows", "seconds", "extra memory over the input's"])
    for n in (100_000, 1_000_000):
        row(n, *alone(_time_and_memory, n))


if __name__ == "__main__":
    run_parts(__doc__, accuracy, other_accuracy, portfolio, speed, growth)
