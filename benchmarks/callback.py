"""What the Lightning callback costs, and how many clean validation images it flags."""

import logging
import warnings

import lightning
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchscatter.lightning import OutlierScoring

from .classes import images
from .timing import cost, header, row

QUIET = {
    "logger": False,
    "enable_progress_bar": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
}


class Classifier(lightning.LightningModule):
    def __init__(self, dropout: float = 0.0) -> None:
        super().__init__()
        self.backbone = nn.Sequential(
            *(nn.Conv2d(1, 32, 3, 2), nn.ReLU(), nn.Conv2d(32, 64, 3, 2), nn.ReLU()),
            *(nn.Flatten(), nn.Dropout(dropout), nn.Linear(64 * 36, 64), nn.ReLU()),
        )
        self.head = nn.Linear(64, 10)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.head(self.backbone(batch[0])), batch[1])

    validation_step = training_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-3)


def false_alarms(x: Tensor, y: Tensor) -> None:
    header(
        "Validation images flagged at a nominal 1%, in %: 3000 images, 3 epochs, 3 seeds",
        ["training", "no classes", "classes"],
    )
    for name in ("plain", "dropout 0.3", "EMA 0.99"):
        shares = torch.zeros(2, 3)
        for k, classes in enumerate((None, 1)):
            for seed in range(3):
                torch.manual_seed(seed)
                train, val = (
                    TensorDataset(x[at], y[at]) for at in torch.randperm(len(x)).split(3000)
                )
                callbacks = [OutlierScoring("backbone", classes=classes)]
                callbacks += [EMAWeightAveraging(decay=0.99)] * name.startswith("EMA")
                trainer = lightning.Trainer(
                    max_epochs=3, check_val_every_n_epoch=3, callbacks=callbacks, **QUIET
                )
                model = Classifier(0.3 * name.startswith("dropout"))
                trainer.fit(model, DataLoader(train, 64, shuffle=True), DataLoader(val, 500))
                shares[k, seed] = trainer.callback_metrics["val_outlier_share"]
        row(name, *(100 * shares.mean(1)).tolist())


def overhead(x: Tensor, y: Tensor) -> None:
    """The callback's hooks are timed inside one run, since separate runs differ by more."""
    header("An epoch of 60,000 images", ["callback", "training, s", "callback, s", "share"])
    batches = DataLoader(TensorDataset(x.repeat(12, 1, 1, 1), y.repeat(12)), 64, shuffle=True)
    for name, classes in (("no classes", None), ("classes", 1)):
        scoring = OutlierScoring("backbone", classes=classes)
        trainer = lightning.Trainer(max_epochs=1, callbacks=[scoring], profiler="simple", **QUIET)
        seconds = cost(lambda: trainer.fit(Classifier(), batches))[0]  # noqa: B023
        hooks = trainer.profiler.recorded_durations
        own = sum(sum(times) for hook, times in hooks.items() if "OutlierScoring" in hook)
        row(name, seconds - own, own, f"{own / (seconds - own):.1%}")


def main() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    data = images("MNIST")
    false_alarms(*data)
    overhead(*data)


if __name__ == "__main__":
    main()
