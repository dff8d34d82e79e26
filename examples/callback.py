"""Train on the digits 0 to 4 in Lightning, then flag noisy images and unseen digits."""

import argparse
from pathlib import Path

import lightning
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchscatter as ts
from torchscatter.lightning import OutlierScoring


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.backbone = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 48))
        self.head = nn.Sequential(nn.ReLU(), nn.Linear(48, 5))

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.backbone(images))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    validation_step = training_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--out", type=Path, default=Path("out"))
    args = parser.parse_args()

    torch.manual_seed(0)
    pixels, digits = load_digits(return_X_y=True)
    order = torch.randperm(len(digits))
    images, labels = torch.tensor(pixels / 16).float()[order], torch.tensor(digits)[order]
    known = TensorDataset(images[labels < 5], labels[labels < 5])
    train, test = TensorDataset(*known[:650]), TensorDataset(*known[650:])
    detector = ts.OutlierDetector(false_alarm_rate=0.05)
    model, scoring = (
        Classifier(),
        OutlierScoring("backbone", detector=detector, calibration_share=0.3),
    )
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = lightning.Trainer(max_epochs=args.epochs, devices=1, callbacks=[scoring], **quiet)
    trainer.fit(model, DataLoader(train, 50, shuffle=True), DataLoader(test, 100))
    print(f"Flagged in validation: {trainer.callback_metrics['val_outlier_share']:.1%}")

    clean = test.tensors[0]
    groups = {
        "digits 0 to 4": clean,
        "with noise": clean + 0.3 * torch.randn_like(clean),
        "digits 5 to 9": images[labels >= 5],
    }
    trainer.predict(model, [DataLoader(x, 100) for x in groups.values()])

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, scores, flags in zip(groups, scoring.scores, scoring.flags, strict=True):
        both = torch.cat([scoring.scores[0], scores])
        auc = roc_auc_score(torch.arange(len(both)) >= len(clean), both)
        print(f"{name}: {flags.double().mean():.1%} flagged, AUC {auc:.2f}")
        axes.hist(scores.log10(), 25, density=True, histtype="step", label=name)
    axes.set(xlabel="log10 of the score", ylabel="density")
    axes.legend(frameon=False)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "callback.png", dpi=110)


if __name__ == "__main__":
    main()
