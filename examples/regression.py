"""Train a multi-output regression on targets with outliers, by a robust loss and by MSE.

The loss is the negative log-likelihood of a multivariate Cauchy distribution, up to constants:
``log1p`` of each residual's squared Mahalanobis distance from zero. The scatter of the residuals
is fitted to the batch and detached. If gradients passed through the fit, the distances would not
change when all residuals grew, and so nothing would make them small.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchscatter as ts

ROWS = 2000
INPUTS = 10
OUTPUTS = 5
BATCH = 250
STEPS = 200
OUTLIER_SHARES = (0.0, 0.05, 0.1, 0.2)


def robust_loss(prediction: Tensor, target: Tensor) -> Tensor:
    """The mean of ``log1p`` of the residuals' squared distances, under a detached robust fit."""
    residuals = prediction - target
    # With center=None the fit is about zero, so that a constant error is penalised too.
    fit = ts.robust_scatter(residuals.detach(), center=None)
    return ts.mahalanobis(residuals, fit).log1p().mean()


LOSSES = {
    "MSE": nn.functional.mse_loss,
    "Huber": nn.functional.huber_loss,
    "robust": robust_loss,
}


def simulate(outlier_share: float) -> tuple[Tensor, Tensor, Tensor]:
    """Inputs, targets with correlated noise and some wild rows, and the true coefficients."""
    coefficients = torch.randn(OUTPUTS, INPUTS)
    x = torch.randn(ROWS, INPUTS)
    shared_noise = 0.4 * torch.randn(ROWS, 1)
    y = x @ coefficients.T + shared_noise + 0.3 * torch.randn(ROWS, OUTPUTS)
    count = round(outlier_share * ROWS)
    y[:count] += 20 * torch.randn(count, OUTPUTS)
    return x, y, coefficients


def train(loss: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> Tensor:
    """The coefficients of a linear model that is trained with this loss."""
    model = nn.Linear(INPUTS, OUTPUTS)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS * BATCH // ROWS):
        for batch in torch.randperm(ROWS).split(BATCH):
            optimiser.zero_grad()
            loss(model(x[batch]), y[batch]).backward()
            optimiser.step()
            schedule.step()
    return model.weight.detach()


def coefficient_errors(outlier_share: float, seeds: int) -> dict[str, float]:
    """For each loss, the root mean square error of the coefficients, averaged over seeds."""
    errors = dict.fromkeys(LOSSES, 0.0)
    for seed in range(seeds):
        torch.manual_seed(seed)
        x, y, truth = simulate(outlier_share)
        for name, loss in LOSSES.items():
            errors[name] += (train(loss, x, y) - truth).square().mean().sqrt().item() / seeds
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where the plot goes")
    args = parser.parse_args()

    results = [coefficient_errors(share, args.seeds) for share in OUTLIER_SHARES]
    print("outliers", *(f"{name:>8}" for name in LOSSES))
    for share, errors in zip(OUTLIER_SHARES, results, strict=True):
        print(f"{share:8.0%}", *(f"{error:8.3f}" for error in errors.values()))

    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    for name in LOSSES:
        axes.plot(OUTLIER_SHARES, [errors[name] for errors in results], marker="o", label=name)
    axes.set(xlabel="share of outlying targets", ylabel="error of the coefficients", yscale="log")
    axes.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "regression.png", dpi=110)


if __name__ == "__main__":
    main()
