"""The paper's random covariances, bodies and outliers.

Numbers are drawn on the host in float64, so a seed gives the same data on every device.
"""

import functools
import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _options

Device = torch.device | str
_ATTEMPTS, _ATTEMPTS_AT_ONCE = 100_000, 5_000


@dataclass(frozen=True)
class Setting:
    """One data-generating process, with mean zero and a covariance of trace ``p``.

    Attributes:
        p: The dimension.
        c1: The largest eigenvalue's share of the trace.
        c2: The condition number; 1 gives the identity.
        n: The number of rows, outliers included (the paper's ``N``).
        xi: The share of outliers.
        k: Their squared Mahalanobis distance, over the mean of the body's.
        clustered: One cluster with standard deviation 0.1, or independent directions.
        nu: Degrees of freedom of a t body; ``None`` is Gaussian.
    """

    p: int
    c1: float = 0.3
    c2: float = 50.0
    n: int = 100
    xi: float = 0.03
    k: float = 10.0
    clustered: bool = False
    nu: float | None = None

    def __post_init__(self) -> None:
        checked = {
            "p": _options.count("p", self.p),
            "n": _options.count("n", self.n),
            "c1": _options.number("c1", self.c1),
            "c2": _options.number("c2", self.c2, math.inf, strict=True),
            "xi": _options.number("xi", self.xi),
            "k": _options.number("k", self.k, math.inf, strict=True),
            "nu": None
            if self.nu is None
            else _options.number("nu", self.nu, math.inf, strict=True),
        }
        for name, value in checked.items():  # equal settings must print, and so seed, alike
            object.__setattr__(self, name, value)
        if self.outliers >= self.n:
            raise ValueError(f"xi = {self.xi} leaves none of the {self.n} rows clean. Lower it.")

    @property
    def outliers(self) -> int:
        """``ceil(n xi)``, without floating point turning 7 into 8."""
        return math.ceil(round(self.n * self.xi, 9))


def seed_for(*key: Any) -> int:
    """A seed that depends on the key alone, so no result depends on what ran before it."""
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:7], "big")


def spectrum(
    p: int,
    c1: float = 0.3,
    c2: float = 50.0,
    *,
    seed: int = 0,
    device: Device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Descending eigenvalues that sum to ``p``, by the paper's Algorithm 1.

    The largest is ``c1 p`` and the smallest ``c1 p / c2``. The others share the rest by a
    flat Dirichlet draw that falls between those two, or equally if 100,000 draws give
    none. An infeasible ``(p, c1, c2)`` gives all ones.
    """
    checked = Setting(p, c1, c2)
    shares = _shares(checked.p, checked.c1, checked.c2, _options.count("seed", seed, least=0))
    return torch.tensor([p * share for share in shares], device=device, dtype=dtype)


@functools.lru_cache(maxsize=1024)
def _shares(p: int, c1: float, c2: float, seed: int) -> tuple[float, ...]:
    low = c1 / c2
    if p == 1 or (p - 1) * c1 + low < 1 or c1 + (p - 1) * low > 1:
        return (1 / p,) * p
    rng, rest = np.random.default_rng(seed_for("spectrum", seed, p, c1, c2)), 1 - c1 - low
    middle = np.full(p - 2, rest / max(1, p - 2))
    for _ in range(_ATTEMPTS // _ATTEMPTS_AT_ONCE if p > 3 else 0):
        draws = rest * rng.dirichlet(np.ones(p - 2), _ATTEMPTS_AT_ONCE)
        accepted = draws[(draws.min(1) >= low) & (draws.max(1) <= c1)]
        if len(accepted):
            middle = accepted[0]
            break
    return (c1, *sorted(middle.tolist(), reverse=True), low)


def covariance(
    setting: Setting, *, seed: int = 0, device: Device = "cpu", dtype: torch.dtype = torch.float64
) -> Tensor:
    """The true ``(p, p)`` scatter behind ``draw``: the spectrum, on random eigenvectors."""
    root = _root(setting, seed)
    return torch.from_numpy(root.T @ root).to(device, dtype)


def _root(setting: Setting, seed: int) -> np.ndarray:
    p = setting.p
    values = spectrum(p, setting.c1, setting.c2, seed=seed).numpy()
    gaussian = np.random.default_rng(seed_for("eigenvectors", seed, p)).standard_normal((p, p))
    root: np.ndarray = np.sqrt(values)[:, None] * np.linalg.qr(gaussian)[0].T
    return root


def draw(
    setting: Setting,
    *,
    trials: int | range = 1,
    seed: int = 0,
    device: Device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Samples, ``(trials, n, p)``, whose last ``setting.outliers`` rows are the outliers.

    Outlier directions are uniform after whitening. All trials share one covariance, and
    each has its own random stream, so a ``range`` of trials draws a part of a longer run.
    """
    if not isinstance(trials, range):
        trials = range(_options.count("trials", trials))
    root, stream = torch.from_numpy(_root(setting, seed)), seed_for("rows", seed, setting)
    m, p = setting.outliers, setting.p
    white, blur = np.empty((len(trials), setting.n, p)), np.zeros((len(trials), m, p))
    for rows, noise, trial in zip(white, blur, trials, strict=True):
        rng = np.random.default_rng([stream, trial])
        rng.standard_normal(out=rows)
        body, outliers = rows[: setting.n - m], rows[setting.n - m :]
        if setting.nu is not None:
            body /= np.sqrt(rng.chisquare(setting.nu, (len(body), 1)) / setting.nu)
        radius = np.sqrt(setting.k * np.square(body).sum(1).mean())
        outliers *= radius / np.linalg.norm(outliers, axis=1, keepdims=True)
        if setting.clustered:
            outliers[1:] = outliers[:1]
            noise[:] = rng.normal(0, 0.1, (m, p))
    x = torch.from_numpy(white) @ root
    x[:, setting.n - m :] += torch.from_numpy(blur)
    return x.to(device, dtype)
