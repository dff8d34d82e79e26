"""The simulated cases on which covariance estimators are compared, and their error."""

import itertools
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from sklearn.covariance import LedoitWolf, MinCovDet

import torchscatter as ts

SIZES = [(200, 5), (300, 30), (60, 30), (200, 100), (60, 100)]
TRUTHS = ["AR", "factor", "AR in units"]
ROWS = ["Gaussian", "t(3)", "20% scattered", "35% scattered", "5% cluster", "20% cluster"]

# A second grid, with other sizes, spectra and outliers.
OTHER_SIZES = [(50, 3), (1000, 10), (100, 15), (50, 50), (1000, 60), (30, 60)]
OTHER_TRUTHS = ["identity", "power law", "blocks", "steep"]
OTHER_ROWS = ["Gaussian", "t(5)", "10% inflated", "40% inflated", "15% shifted"]

_MOST_COLUMNS_FOR_MCD = 30  # Beyond this, MinCovDet takes seconds for a fit.


class Cell(NamedTuple):
    n: int
    p: int
    truth: str
    rows: str


def cells(other: bool = False) -> Iterator[Cell]:
    axes = (OTHER_SIZES, OTHER_TRUTHS, OTHER_ROWS) if other else (SIZES, TRUTHS, ROWS)
    for size, truth, rows in itertools.product(*axes):
        yield Cell(*size, truth, rows)


def true_covariance(name: str, p: int) -> np.ndarray:
    index = np.arange(p)
    if name == "identity":
        return np.eye(p)
    if name == "factor":
        return 0.5 + 0.5 * np.eye(p)
    if name == "blocks":
        block = 3 * index // p
        return 0.8 * (block[:, None] == block) + 0.2 * np.eye(p)
    if name in ("power law", "steep"):
        axes = linalg.qr(np.random.default_rng(0).standard_normal((p, p)))[0]
        values = np.geomspace(1, 1e-4, p) if name == "steep" else (1.0 + index) ** -1.5
        return (axes * values) @ axes.T
    units = np.geomspace(0.1, 1000, p) if name == "AR in units" else np.ones(p)
    return 0.7 ** np.abs(index[:, None] - index) * np.outer(units, units)


def draw(cell: Cell, seed: int) -> np.ndarray:
    """One sample. Outliers come first, at a squared Mahalanobis distance of about ``10 p``."""
    rng = np.random.default_rng([seed, zlib.crc32(repr(tuple(cell)).encode())])
    white = rng.standard_normal((cell.n, cell.p))
    if cell.rows.startswith("t("):
        freedom = int(cell.rows[2])
        white /= np.sqrt(rng.chisquare(freedom, (cell.n, 1)) / freedom)
    elif cell.rows != "Gaussian":
        percent, kind = cell.rows.split("% ")
        count = round(cell.n * int(percent) / 100)
        far = rng.standard_normal((count, cell.p))
        far *= np.sqrt(10 * cell.p) / np.linalg.norm(far, axis=1, keepdims=True)
        white[:count] = {
            "scattered": far,
            "inflated": np.sqrt(10) * white[:count],
            "cluster": far[0] + 0.1 * white[:count],
            "shifted": far[0] + white[:count],
        }[kind]
    return white @ np.linalg.cholesky(true_covariance(cell.truth, cell.p)).T


def error(estimate: np.ndarray, cell: Cell) -> float:
    """The root mean square of the log eigenvalues of ``truth^-1 estimate``.

    For t rows only the shape counts, so the logarithms are taken about their mean.
    """
    values = linalg.eigvalsh(estimate, true_covariance(cell.truth, cell.p))
    if values[0] <= 1e-12 * values[-1]:
        return np.inf
    logs = np.log(values)
    return float(logs.std() if cell.rows.startswith("t(") else np.sqrt(np.mean(logs**2)))


def _ledoit_wolf(x: np.ndarray) -> np.ndarray:
    spreads = x.std(0)
    return LedoitWolf(store_precision=False).fit(x / spreads).covariance_ * np.outer(
        spreads, spreads
    )


def _tyler(x: np.ndarray) -> np.ndarray:
    spreads = x.std(0)
    estimate = ts.robust_scatter(torch.from_numpy(x / spreads), alpha=0, tol=1e-6)
    return estimate.covariance.numpy() * np.outer(spreads, spreads)


def _min_cov_det(x: np.ndarray) -> np.ndarray:
    spreads = x.std(0)
    return MinCovDet(random_state=0).fit(x / spreads).covariance_ * np.outer(spreads, spreads)


def peers(cell: Cell) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """The peers that exist at this size. Each gets standardised columns, which only helps it."""
    found = {"Ledoit-Wolf": _ledoit_wolf}
    if cell.n > cell.p:
        found |= {"sample": lambda x: np.cov(x.T), "Tyler": _tyler}
    if cell.n > cell.p and cell.p <= _MOST_COLUMNS_FOR_MCD:
        found["MinCovDet"] = _min_cov_det
    return found


def mean_error(method: Callable[[np.ndarray], np.ndarray], cell: Cell, seeds: int) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The peers warn of the cases in which they break down.
        return float(np.mean([error(method(draw(cell, seed)), cell) for seed in range(seeds)]))
