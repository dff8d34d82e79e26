"""What the Lightning callback costs, and how many clean samples it flags."""

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any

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


def _timed_fit(model: Any, batches: DataLoader, scoring: OutlierScoring) -> tuple[float, float]:
    """The callback's hooks are timed inside one run, since separate runs differ by more."""
    trainer = lightning.Trainer(max_epochs=1, callbacks=[scoring], profiler="simple", **QUIET)
    seconds, hooks = (
        cost(lambda: trainer.fit(model, batches))[0],
        trainer.profiler.recorded_durations,
    )
    own = sum(sum(times) for hook, times in hooks.items() if "OutlierScoring" in hook)
    return seconds - own, own


def overhead(x: Tensor, y: Tensor) -> None:
    header("An epoch of 60,000 images", ["callback", "training, s", "callback, s", "share"])
    x = x.repeat(12, 1, 1, 1)
    batches = DataLoader(TensorDataset(x + 0.1 * torch.randn_like(x), y.repeat(12)), 64, True)
    for name, classes in (("no classes", None), ("classes", 1)):
        rest, own = _timed_fit(Classifier(), batches, OutlierScoring("backbone", classes=classes))
        row(name, rest, own, f"{own / rest:.1%}")


class Intents(lightning.LightningModule):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.encoder = AutoModel.from_pretrained(TEXT_ENCODERS[0]).train()
        self.head = nn.Linear(self.encoder.config.hidden_size, count)

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        tokens = self.encoder(batch["input_ids"], mask := batch["attention_mask"])[0]
        return self.head((tokens * mask.unsqueeze(2)).sum(1) / mask.sum(1, keepdim=True))

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch), batch["labels"])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        head = {"params": self.head.parameters(), "lr": 1e-2}
        return torch.optim.AdamW([{"params": self.encoder.parameters()}, head], 2e-5)


def fine_tuning(folder: Path, count: int = 50) -> None:
    """One epoch on the first intents of CLINC150."""
    torch.manual_seed(0)
    found, tokenizer = clinc(folder), AutoTokenizer.from_pretrained(TEXT_ENCODERS[0])

    def batches(texts: list[str], labels: Tensor, size: int, shuffle: bool = False) -> DataLoader:
        def collate(pairs: list[tuple[str, int]]) -> dict[str, Tensor]:
            some, own = zip(*pairs, strict=True)
            return {
                **tokenizer(some, padding=True, return_tensors="pt"),
                "labels": torch.tensor(own),
            }

        known = [pair for pair in zip(texts, labels.tolist(), strict=True) if pair[1] < count]
        return DataLoader(known, size, shuffle, collate_fn=collate)

    model, scoring = Intents(count), OutlierScoring("encoder", classes="labels")
    rest, own = _timed_fit(model, batches(found.train, found.train_labels, 32, True), scoring)
    columns = ["batch size", "known flagged, %", "out of scope flagged, %", "AUC", "score change"]
    header(
        f"all-MiniLM-L6-v2 on {count} intents: {rest:.0f} s, and the callback {own:.0f} s", columns
    )
    trainer, first = lightning.Trainer(callbacks=[scoring], **QUIET), None
    for size in (64, 1):
        unseen = batches(found.unseen, torch.zeros(len(found.unseen)).long(), size)
        trainer.predict(model, [batches(found.test, found.test_labels, size), unseen])
        first = scoring.scores[0] if first is None else first
        shares = [100 * flags.double().mean().item() for flags in scoring.flags]
        row(size, *shares, auc(*scoring.scores), (scoring.scores[0] / first - 1).abs().max().item())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clinc", type=Path, help="the folder of CLINC150's data_full.json")
    folder = parser.parse_args().clinc
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    overhead(*(data := images("MNIST")))
    if folder:
        fine_tuning(folder)
    false_alarms(*data)


if __name__ == "__main__":
    main()
