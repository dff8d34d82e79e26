"""What row weights and the smooth scale cost, and Tyler's estimator on complex rows."""

import functools
import math
import warnings

import numpy as np
import torch
from pyriemann.geometry.covariance import covariance_mest
from skfolio.datasets import load_sp500_dataset
from torch import Tensor

import torchscatter as ts

from .timing import header, race, row, run_parts

TARGET_ERROR = 1e-8  # relative, in the Frobenius norm
TOLERANCES = [10 ** (-exponent / 2) for exponent in range(12, 25)]


def with_gradient(x: Tensor, **options: Tensor) -> None:
    inputs = [x, *options.values()]
    torch.autograd.grad(ts.robust_scatter(x, **options).covariance.sum(), inputs)


def weights() -> None:
    columns = ["rows", "plain fit in ms", "weights", "weights, with gradients", "smooth scale"]
    header("Time over that of a plain float32 fit", columns)
    torch.manual_seed(0)
    for shape in [(200, 5), (1000, 30), (2000, 100), (50_000, 16), (300, 250, 20)]:
        x = torch.randn(shape)
        w = torch.rand(shape[:-1])
        tracked_x = x.clone().requires_grad_()
        tracked_w = w.clone().requires_grad_()
        rivals = {
            "plain": functools.partial(ts.robust_scatter, x),
            "weights": functools.partial(ts.robust_scatter, x, sample_weight=w),
            "smooth": functools.partial(ts.robust_scatter, x, scale="smooth"),
            "gradient": functools.partial(with_gradient, tracked_x),
            "both": functools.partial(with_gradient, tracked_x, sample_weight=tracked_w),
        }
        seconds = race(rivals)
        row(
            " x ".join(map(str, shape)),
            1000 * seconds["plain"],
            seconds["weights"] / seconds["plain"],
            seconds["both"] / seconds["gradient"],
            seconds["smooth"] / seconds["plain"],
        )


def forgetting() -> None:
    """Each portfolio is fitted to 500 days, and held for the next 20."""
    window = 500
    held = 20
    trading_days = 252
    prices = load_sp500_dataset()
    returns = torch.tensor(prices.pct_change().loc["1998":].to_numpy())
    past = returns.unfold(0, window, held).mT[:-1]
    future = returns[window:][: held * len(past)].reshape(len(past), held, -1)
    estimators = {"sample covariance": ts.functional.sample_covariance, "robust": ts.robust_scatter}
    title = "Yearly volatility in % of a minimum-variance portfolio of 20 stocks"
    header(title, ["half-life in days", *estimators])
    for half_life in (math.inf, 125, 60, 30):
        day_weights = 0.5 ** (torch.arange(window).flip(0) / half_life)
        volatilities = []
        for estimator in estimators.values():
            covariance = estimator(past, sample_weight=day_weights).covariance
            holdings = covariance.inverse().sum(-1, keepdim=True)
            daily = future @ (holdings / holdings.sum(1, keepdim=True))
            volatilities.append(100 * daily.std().item() * trading_days**0.5)
        row(half_life, *volatilities)


def our_tyler(x: Tensor, tol: float) -> np.ndarray:
    return ts.functional.tyler(x, center=None, tol=tol).scatter.numpy()


def their_tyler(channels: np.ndarray, tol: float) -> np.ndarray:
    return covariance_mest(channels, "tyl", tol=tol, n_iter_max=5000, assume_centered=True)


def error(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def tyler() -> None:
    """Each side gets the loosest tolerance that brings it close enough to the limit."""
    columns = ["rows", "ours in ms", "pyRiemann in ms", "speed-up", "difference at the default tol"]
    header(f"Tyler's estimator on complex128 rows, to an error of {TARGET_ERROR:g}", columns)
    warnings.filterwarnings("ignore", category=DeprecationWarning)
    torch.manual_seed(0)
    for n, p in [(64, 8), (200, 8), (1000, 16), (2000, 64), (10_000, 32)]:
        bursts = torch.empty(n, 1).exponential_().rsqrt()
        mixing = torch.randn(p, p, dtype=torch.complex128)
        x = bursts * torch.randn(n, p, dtype=torch.complex128) @ mixing
        channels = np.ascontiguousarray(x.numpy().T)
        exact = their_tyler(channels, 1e-12)
        rivals = {}
        for name, fit, data in [("ours", our_tyler, x), ("theirs", their_tyler, channels)]:
            tol = next(tol for tol in TOLERANCES if error(fit(data, tol), exact) <= TARGET_ERROR)
            rivals[name] = functools.partial(fit, data, tol)
        seconds = race(rivals)
        row(
            f"{n} x {p}",
            1000 * seconds["ours"],
            1000 * seconds["theirs"],
            seconds["theirs"] / seconds["ours"],
            error(ts.functional.tyler(x, center=None).scatter.numpy(), exact),
        )


if __name__ == "__main__":
    run_parts(__doc__, weights, forgetting, tyler)
