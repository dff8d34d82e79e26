"""Fit a Gaussian mixture by soft EM to rows of which a tenth are wild.

The M step is one batched fit, in which each component weighs the rows by its responsibilities.
With the sample covariance, one component swells to cover the outliers and loses its cluster.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score
from torch import Tensor

import torchscatter as ts

MEANS = torch.tensor([[-3.0, 0], [3, 0], [0, 4]])
FACTORS = torch.tensor([[[1.0, 0], [0.8, 0.5]], [[1, 0], [-0.8, 0.5]], [[1.5, 0], [0, 0.4]]])
ESTIMATORS = {
    "sample covariance": ts.functional.sample_covariance,
    "robust scatter": functools.partial(ts.robust_scatter, alpha=0),
}


def draw(clean: int = 900, wild: int = 100) -> tuple[Tensor, Tensor]:
    """The rows, and the component of each clean one. The wild rows come last."""
    components = torch.randint(len(MEANS), (clean,))
    x = MEANS[components] + (FACTORS[components] @ torch.randn(clean, 2, 1)).squeeze(-1)
    return torch.cat([x, 25 * torch.randn(wild, 2)]), components


def soft_em(
    x: Tensor, means: Tensor, estimator: Callable[..., ts.ScatterEstimate], rounds: int = 30
) -> tuple[ts.ScatterEstimate, Tensor]:
    """The components, and their responsibilities ``(k, n)``, starting from these means."""
    copies = x.expand(len(means), -1, -1)
    responsibilities = (-torch.cdist(means, x).square() / 2).softmax(0)
    for _ in range(rounds):
        est = estimator(copies, sample_weight=responsibilities)
        log_densities = -(ts.mahalanobis(x, est) + est.covariance.logdet()[:, None]) / 2
        log_priors = responsibilities.mean(1, keepdim=True).log()
        responsibilities = (log_priors + log_densities).softmax(0)
    return est, responsibilities


def plot(axes: Axes, x: Tensor, est: ts.ScatterEstimate, assigned: Tensor) -> None:
    """The rows by component, and each component's ellipse at two standard deviations."""
    angles = torch.linspace(0, 2 * torch.pi, 200)
    circle = 2 * torch.stack([angles.cos(), angles.sin()])
    axes.scatter(*x.T, s=4, c=assigned, cmap="tab10", vmax=10)
    for ellipse in est.location[..., None] + torch.linalg.cholesky(est.covariance) @ circle:
        axes.plot(*ellipse, color="black")
    axes.set(xlim=(-10, 10), ylim=(-6, 9))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    out = parser.parse_args().out
    torch.manual_seed(0)
    x, components = draw()
    start = MEANS + torch.randn_like(MEANS)

    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (name, estimator) in zip(figure.subplots(1, 2), ESTIMATORS.items(), strict=True):
        est, responsibilities = soft_em(x, start, estimator)
        assigned = responsibilities.argmax(0)
        agreement = adjusted_rand_score(components, assigned[: len(components)])
        print(f"{name}: adjusted Rand index {agreement:.2f} on the clean rows")
        plot(axes, x, est, assigned)
        axes.set_title(name)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "mixture.png", dpi=100)


if __name__ == "__main__":
    main()
