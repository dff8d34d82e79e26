"""What the Lightning callback costs, and how many clean samples it flags."""

import argparse
import logging
import warnings
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModel, AutoTokenizer

from torchscatter.lightning import OutlierScoring

from .classes import auc, images
from .encoders import TEXT_ENCODERS, clinc
from .timing import cost, header, row

QUIET = {
    "logger": False,
    "enable_progress_bar": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
}
SEEDS = 3


class Classifier(lightning.LightningModule):
    def __init__(self, dropout: float = 0.0) -> None:
        super().__init__()
        self.backbone = nn.Sequential(
            nn.Conv2d(1, 32, kernel_size=3, stride=2),
            nn.ReLU(),
            nn.Conv2d(32, 64, kernel_size=3, stride=2),
            nn.ReLU(),
            nn.Flatten(),
            nn.Dropout(dropout),
            nn.Linear(64 * 6 * 6, 64),
            nn.ReLU(),
        )
        self.head = nn.Linear(64, 10)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        pixels, digits = batch
        return nn.functional.cross_entropy(self.head(self.backbone(pixels)), digits)

    validation_step = training_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def flagged_share(
    x: Tensor, y: Tensor, classes: int | None, dropout: float, averaged: bool
) -> float:
    """Train on 3000 of the images, and return the share of the others that is flagged."""
    train, val = (TensorDataset(x[part], y[part]) for part in torch.randperm(len(x)).split(3000))
    callbacks: list[lightning.Callback] = [OutlierScoring("backbone", classes=classes)]
    if averaged:
        callbacks.append(EMAWeightAveraging(decay=0.99))
    trainer = lightning.Trainer(
        max_epochs=3, check_val_every_n_epoch=3, callbacks=callbacks, **QUIET
    )
    trainer.fit(Classifier(dropout), DataLoader(train, 64, shuffle=True), DataLoader(val, 500))
    return trainer.callback_metrics["val_outlier_share"].item()


def false_alarms(x: Tensor, y: Tensor) -> None:
    header(
        f"Validation images flagged at a nominal 1%, in %: 3000 images, 3 epochs, {SEEDS} seeds",
        ["training", "no classes", "classes"],
    )
    settings = {"plain": (0.0, False), "dropout 0.3": (0.3, False), "EMA 0.99": (0.0, True)}
    for name, (dropout, averaged) in settings.items():
        percentages = []
        for classes in (None, 1):
            total = 0.0
            for seed in range(SEEDS):
                torch.manual_seed(seed)
                total += flagged_share(x, y, classes, dropout, averaged)
            percentages.append(100 * total / SEEDS)
        row(name, *percentages)


def timed_fit(
    model: lightning.LightningModule, batches: DataLoader, scoring: OutlierScoring
) -> tuple[float, float]:
    """Return the seconds of an epoch of training, and those of the callback.

    The callback's hooks are timed inside one run, since separate runs differ by more.
    """
    trainer = lightning.Trainer(max_epochs=1, callbacks=[scoring], profiler="simple", **QUIET)
    seconds, _ = cost(lambda: trainer.fit(model, batches))
    durations = trainer.profiler.recorded_durations
    own = sum(sum(times) for hook, times in durations.items() if "OutlierScoring" in hook)
    return seconds - own, own


def overhead(x: Tensor, y: Tensor) -> None:
    header("An epoch of 60,000 images", ["callback", "training, s", "callback, s", "share"])
    copies = 60_000 // len(x)
    x = x.repeat(copies, 1, 1, 1)
    noisy = TensorDataset(x + 0.1 * torch.randn_like(x), y.repeat(copies))
    batches = DataLoader(noisy, batch_size=64, shuffle=True)
    for name, classes in (("no classes", None), ("classes", 1)):
        rest, own = timed_fit(Classifier(), batches, OutlierScoring("backbone", classes=classes))
        row(name, rest, own, f"{own / rest:.1%}")


class Intents(lightning.LightningModule):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.encoder = AutoModel.from_pretrained(TEXT_ENCODERS[0]).train()
        self.head = nn.Linear(self.encoder.config.hidden_size, count)

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        mask = batch["attention_mask"]
        tokens = self.encoder(batch["input_ids"], mask).last_hidden_state
        return self.head((tokens * mask.unsqueeze(2)).sum(1) / mask.sum(1, keepdim=True))

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch), batch["labels"])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        head = {"params": self.head.parameters(), "lr": 1e-2}
        return torch.optim.AdamW([{"params": self.encoder.parameters()}, head], lr=2e-5)


def fine_tuning(folder: Path, count: int = 50) -> None:
    """Train for one epoch on the first ``count`` intents of CLINC150."""
    torch.manual_seed(0)
    data = clinc(folder)
    tokenizer = AutoTokenizer.from_pretrained(TEXT_ENCODERS[0])

    def collate(pairs: list[tuple[str, int]]) -> dict[str, Tensor]:
        texts, labels = zip(*pairs, strict=True)
        tokens = tokenizer(texts, padding=True, return_tensors="pt")
        return {**tokens, "labels": torch.tensor(labels)}

    def batches(texts: list[str], labels: Tensor, size: int, shuffle: bool = False) -> DataLoader:
        pairs = zip(texts, labels.tolist(), strict=True)
        known = [(text, label) for text, label in pairs if label < count]
        return DataLoader(known, batch_size=size, shuffle=shuffle, collate_fn=collate)

    model = Intents(count)
    scoring = OutlierScoring("encoder", classes="labels")
    rest, own = timed_fit(model, batches(data.train, data.train_labels, 32, shuffle=True), scoring)
    header(
        f"all-MiniLM-L6-v2 on {count} intents: {rest:.0f} s, and the callback {own:.0f} s",
        ["batch size", "known flagged, %", "out of scope flagged, %", "AUC", "score change"],
    )
    trainer = lightning.Trainer(callbacks=[scoring], **QUIET)
    first_scores = None
    for size in (64, 1):
        known = batches(data.test, data.test_labels, size)
        unseen = batches(data.unseen, torch.zeros(len(data.unseen)).long(), size)
        trainer.predict(model, [known, unseen])
        if first_scores is None:
            first_scores = scoring.scores[0]
        percentages = [100 * flags.double().mean().item() for flags in scoring.flags]
        change = (scoring.scores[0] / first_scores - 1).abs().max().item()
        row(size, *percentages, auc(*scoring.scores), change)


def main() -> None:
    parts = ["overhead", "fine_tuning", "false_alarms"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clinc", type=Path, help="the folder of CLINC150's data_full.json")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    if "overhead" in arguments.only:
        overhead(*images("MNIST"))
    if "fine_tuning" in arguments.only and arguments.clinc:
        fine_tuning(arguments.clinc)
    if "false_alarms" in arguments.only:
        false_alarms(*images("MNIST"))


if __name__ == "__main__":
    main()
