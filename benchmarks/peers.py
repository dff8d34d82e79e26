"""Tyler's estimator with a known centre, from each library, tuned to one true error."""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from pyriemann.geometry.covariance import covariance_mest
from statsmodels.robust.covariance import cov_tyler
from threadpoolctl import ThreadpoolController

import torchscatter as ts

from .timing import race

ERROR = 1e-6
Fit = Callable[[Any, float], Any]


def sample(n: int, p: int, cluster: bool = False, seed: int = 0) -> np.ndarray:
    """t(3) rows with rotated eigenvalues from 1 to 100, and perhaps a cluster of 0.9 / p."""
    rng = np.random.default_rng(seed)
    root = np.geomspace(1, 10, p)[:, None] * np.linalg.qr(rng.standard_normal((p, p)))[0]
    x = rng.standard_normal((n, p)) @ root
    x /= np.sqrt(rng.chisquare(3, (n, 1)) / 3)
    if cluster:
        m = int(0.9 * n / p)
        x[:m] = np.sqrt(10) * rng.standard_normal(p) @ root + 0.1 * rng.standard_normal((m, p))
    return x


def ours(x: Any, tol: float, **options: Any) -> torch.Tensor:
    est = ts.robust_scatter(x, alpha=0, center=None, ridge=0, tol=tol, max_iter=9999, **options)
    return est.scatter


def statsmodels(x: np.ndarray, tol: float) -> np.ndarray:
    """Started at the identity, which is faster than its default of column MADs."""
    return cov_tyler(x, np.eye(x.shape[1]), normalize="trace", maxiter=9999, eps=tol).cov


def pyriemann(x: Any, tol: float) -> Any:
    """Started at the identity too, on arrays or on tensors."""
    eye = torch.eye(x.shape[1], dtype=x.dtype) if torch.is_tensor(x) else np.eye(x.shape[1])
    return covariance_mest(x.T, "tyl", init=eye, tol=tol, n_iter_max=9999, assume_centered=True)


def at_their_best(fit: Callable[[], Any]) -> Callable[[], Any]:
    """``fit`` under its fastest thread setting.

    NumPy and SciPy each bring a BLAS thread pool, and code that alternates between them can
    be several times faster with one or both held to a single thread.
    """
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    full = [pool.num_threads for pool in pools]

    def apply(threads: Sequence[int]) -> None:
        for pool, count in zip(pools, threads, strict=True):
            pool.set_num_threads(count)

    def under(threads: Sequence[int]) -> Any:
        apply(threads)
        try:
            return fit()
        finally:
            apply(full)

    settings = itertools.product(*({1, count} for count in full))
    rivals = {str(threads): functools.partial(under, threads) for threads in settings}
    times = race(rivals, 2)
    return rivals[min(times, key=times.__getitem__)]


def reference(x: np.ndarray) -> np.ndarray:
    """The converged answer, from a peer."""
    return statsmodels(x, 1e-11)


def loosest(error_at: Callable[[float], float]) -> float:
    """The loosest tolerance, to a tenth of a decade, whose true error is within ``ERROR``."""
    good = -10.0
    bad = 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while bad - good > 0.1:
            middle = (good + bad) / 2
            if error_at(10**middle) <= ERROR:
                good = middle
            else:
                bad = middle
    if error_at(10**good) > ERROR:
        raise RuntimeError("A rival cannot reach the required error.")
    return 10**good


def relative_error(result: Any, truth: Any) -> float:
    """In Frobenius norm, for the worst of a batch."""
    difference = np.linalg.norm(np.asarray(result) - np.asarray(truth), axis=(-2, -1))
    return float((difference / np.linalg.norm(truth, axis=(-2, -1))).max())


def tuned(fit: Fit, x: Any, truth: Any) -> Callable[[], Any]:
    """``fit`` on ``x``, at its loosest sufficient tolerance."""
    return functools.partial(fit, x, loosest(lambda tol: relative_error(fit(x, tol), truth)))
