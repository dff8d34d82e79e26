"""Train one small model on digits with four normalisers, with 5% of the rows corrupted."""

import argparse
import logging
import warnings
from pathlib import Path

import lightning
import torch
from matplotlib.figure import Figure
from normalisers import PlainWhitening
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchscatter as ts

WIDTH = 32
NORMALISERS = {
    "RobustScatter": ts.RobustScatter,
    "BatchNorm": nn.BatchNorm1d,
    "LayerNorm": nn.LayerNorm,
    "plain whitening": PlainWhitening,
}


class Classifier(lightning.LightningModule):
    def __init__(self, normaliser: nn.Module) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, WIDTH), normaliser, nn.ReLU(), nn.Linear(WIDTH, 10))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


def accuracy(name: str, train: TensorDataset, test: TensorDataset, epochs: int, seed: int) -> float:
    """The percentage of test images that a freshly trained model gets right."""
    torch.manual_seed(seed)
    model = Classifier(NORMALISERS[name](WIDTH))
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = lightning.Trainer(max_epochs=epochs, devices=1, enable_checkpointing=False, **quiet)
    trainer.fit(model, DataLoader(train, batch_size=200, shuffle=True))
    images, labels = test.tensors
    return 100 * (model.eval().net(images).argmax(1) == labels).float().mean().item()


def draw(results: dict[str, list[float]], scores: Tensor, corrupted: Tensor, path: Path) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for k, label in enumerate(["clean training data", "5% corrupted"]):
        places = torch.arange(len(results)) + 0.4 * k - 0.2
        bars = left.bar(places, [pair[k] for pair in results.values()], 0.4, label=label)
        left.bar_label(bars, fmt="%.1f", fontsize=8)
    left.set_xticks(range(len(results)), list(results))
    left.set(ylabel="clean test accuracy (%)", ylim=(0, 120), yticks=range(0, 101, 20))
    left.legend(ncols=2, loc="upper center", frameon=False)
    groups = [scores[~corrupted].log10(), scores[corrupted].log10()]
    right.hist(groups, 60, stacked=True, log=True, label=["clean rows", "corrupted rows"])
    right.set(xlabel="log10 of the robust squared distance", ylabel="training rows")
    right.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("out"))
    args = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")

    torch.manual_seed(0)
    pixels, digits = load_digits(return_X_y=True)
    order = torch.randperm(len(digits))
    images, labels = torch.tensor(pixels / 16).float()[order], torch.tensor(digits)[order]
    clean, test = images[:1200], TensorDataset(images[1200:], labels[1200:])
    corrupted = torch.arange(1200) < 60
    dirty = clean + 300 * torch.randn_like(clean) * corrupted[:, None]

    print(f"Clean test accuracy (%), mean of {args.seeds} seeds")
    print(f"{'trained on':<16}{'clean':>8}{'corrupted':>11}")
    results = {}
    for name in NORMALISERS:
        results[name] = [
            sum(accuracy(name, train, test, args.epochs, s) for s in range(args.seeds)) / args.seeds
            for train in (TensorDataset(x, labels[:1200]) for x in (clean, dirty))
        ]
        print(f"{name:<16}{results[name][0]:>8.1f}{results[name][1]:>11.1f}")

    scores = ts.RobustScatter(64, "mahalanobis").fit(dirty).eval()(dirty)
    found = corrupted[scores.topk(60).indices].sum()
    print(f"Robust scores: AUC {roc_auc_score(corrupted, scores):.3f}; ", end="")
    print(f"the top 60 hold {found} of the 60 corrupted rows")
    draw(results, scores, corrupted, args.out / "demo.png")
    print(f"Picture: {args.out / 'demo.png'}")


if __name__ == "__main__":
    main()
