"""Train on the digits 0 to 4 in Lightning, and flag digits that the model has never seen."""

import argparse
from pathlib import Path

import lightning
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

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
    train, held_out, test = (
        TensorDataset(*known[a:b]) for a, b in ((0, 550), (550, 750), (750, None))
    )

    model, scoring = Classifier(), OutlierScoring("backbone")
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = lightning.Trainer(max_epochs=args.epochs, devices=1, callbacks=[scoring], **quiet)
    trainer.fit(model, DataLoader(train, 50, shuffle=True), DataLoader(held_out, 100))
    print(f"Flagged in validation: {trainer.callback_metrics['val_outlier_share']:.1%}")

    # Features are not Gaussian, so take the threshold from clean held-out images.
    scoring.detector.calibrate(model.eval().backbone(held_out.tensors[0]))
    trainer.predict(model, [DataLoader(x, 100) for x in (test.tensors[0], images[labels >= 5])])
    seen, unseen = scoring.scores
    auc = roc_auc_score([0] * len(seen) + [1] * len(unseen), torch.cat([seen, unseen]))
    shares = [flags.double().mean() for flags in scoring.flags]
    print(
        f"Calibrated, it flags {shares[0]:.1%} of known digits and {shares[1]:.1%} of unseen ones"
    )
    print(f"AUC {auc:.3f}")

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    names = ["digits 0 to 4, held out", "digits 5 to 9, never seen"]
    axes.hist([seen.log10(), unseen.log10()], 30, density=True, histtype="step", label=names)
    axes.set(xlabel="log10 of the score", ylabel="density")
    axes.legend(frameon=False)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "callback.png", dpi=110)


if __name__ == "__main__":
    main()
