"""Test data, and plain loops that share no code with the library."""

import numpy as np
import torch
from scipy import stats

PAPER = {"center": None, "ridge": 0, "data_scale": 1.0}


def rows(*shape, seed=0, dtype=torch.float64, device="cpu"):
    """Correlated, heavy-tailed rows."""
    rng = np.random.default_rng(seed)
    p = shape[-1]
    mixing = rotation(p, seed).numpy() * np.geomspace(2, 0.5, p)
    x = rng.standard_normal(shape) @ mixing.T / np.sqrt(rng.chisquare(5, (*shape[:-1], 1)) / 5)
    return torch.tensor(x, dtype=dtype, device=device)


def rotation(p, seed=0):
    return torch.tensor(np.linalg.qr(np.random.default_rng(seed + 1).standard_normal((p, p)))[0])


def weight_function(name, p):
    c = stats.chi2.ppf(0.9, p)
    return {
        "tyler": lambda s: p / s,
        "huber": lambda s: (c / s).clip(max=1),
        "t": lambda s: (p + 3) / (s + 3),
    }[name]


def paper_loop(x, alpha, weight="tyler", ridge=0.0, steps=1500):
    x = np.asarray(x)
    n, p = x.shape
    w, v = weight_function(weight, p), np.eye(p)
    for _ in range(steps):
        omega = (1 - alpha) * np.linalg.inv(v) + alpha * np.eye(p)
        s = (x.T * w(np.einsum("ij,jk,ik->i", x, omega, x))) @ x / n
        v = (1 - ridge) * p * s / np.trace(s) + ridge * np.eye(p)
    return torch.tensor(v)


def unrolled(x, alpha, weight="tyler", ridge=0.0, steps=200):
    """Location and covariance with the default centre and scale, for autograd to unroll."""
    p = x.shape[1]
    location, eye, middle = x.mean(0), torch.eye(p, dtype=x.dtype), stats.chi2.median(p)
    for _ in range(steps):
        pull = 1 / (x - location).norm(dim=1)
        location = pull @ x / pull.sum()
    z = x - location
    u, v = z * middle**0.5 / z.norm(dim=1).quantile(0.5), eye
    for _ in range(steps):
        distances = (u @ ((1 - alpha) * v.inverse() + alpha * eye) * u).sum(1)
        s = (u.T * weight_function(weight, p)(distances)) @ u
        v = (1 - ridge) * p * s / s.trace() + ridge * eye
    scale = (z @ v.inverse() * z).sum(1).quantile(0.5) / middle
    if len(x) < 2 * p:  # the rows fill only a share of the dimensions
        share = (v.inverse() @ s).trace() / s.trace()
        scale = scale / share * (1 + (1 - share) / (len(x) - 1))
    return location, v * scale


def close(actual, expected, tol):
    """Agreement to ``tol``, relative to the size of the whole tensor."""
    actual, expected = (torch.as_tensor(t).detach().cpu().double() for t in (actual, expected))
    assert actual.shape == expected.shape
    error, size = (actual - expected).norm(), expected.norm()
    assert error <= tol * size, f"error {error:.3g} against size {size:.3g}"
