"""Score a cluster that masks itself, and show two cases that the detector cannot handle."""

import argparse
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score
from torch import Tensor

import torchscatter as ts


def histogram(axes: Axes, title: str, scores: Tensor, odd: Tensor) -> None:
    auc = roc_auc_score(odd, scores)
    print(f"{title}: AUC {auc:.2f}")
    groups = [scores[~odd].log10(), scores[odd].log10()]
    axes.hist(groups, 50, stacked=True, color=["grey", "red"], label=["clean", "outliers"])
    axes.set(title=f"{title}: AUC {auc:.2f}", xlabel="log10 of the score")
    axes.legend(frameon=False)


def failure(axes: Axes, title: str, x: Tensor, odd: Tensor) -> None:
    detector = ts.OutlierDetector().fit(x)
    print(f"{title}: {detector.predict(x[odd]).double().mean():.0%} of the outliers are flagged")
    grid = torch.meshgrid(torch.linspace(-14, 14, 200), torch.linspace(-5, 5, 100), indexing="xy")
    heights = detector.p_value(torch.stack(grid, -1))
    axes.contour(*(t.numpy() for t in (*grid, heights)), [0.01], colors="tab:blue")
    axes.scatter(*x.T, 4, ["red" if flag else "grey" for flag in odd])
    axes.set(title=f"{title} (line: p = 0.01)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    out = parser.parse_args().out
    torch.manual_seed(0)
    figure = Figure(figsize=(10, 6), layout="constrained")
    (masked, unmasked), (modes, inside) = figure.subplots(2, 2)

    x, odd = torch.randn(2000, 32), torch.arange(2000) < 200
    x[odd] = 10**0.5 + 0.1 * x[odd]
    histogram(masked, "plain robust distance", ts.mahalanobis(x, ts.robust_scatter(x)), odd)
    histogram(unmasked, "OutlierDetector", ts.OutlierDetector().fit(x)(x), odd)

    x, odd = torch.randn(1000, 2), torch.arange(1000) < 30
    sides = torch.tensor([5.0, 0]) * torch.randn(1000, 1).sign()
    failure(modes, "two clean modes", torch.where(odd[:, None], 0.4 * x, x + sides), odd)
    failure(
        inside,
        "inside the bulk",
        torch.where(odd[:, None], 1 + 0.05 * x, x * torch.tensor([3, 1])),
        odd,
    )
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "outliers.png", dpi=100)


if __name__ == "__main__":
    main()
