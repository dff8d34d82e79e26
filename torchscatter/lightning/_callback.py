"""The callback."""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader, move_data_to_device
from torch import Tensor, nn

from .. import _options
from .._nn.detector import OutlierDetector
from .._nn.passes import inputs_of, observing
from . import _ranks
from ._features import Source, Tap
from ._reservoir import Reservoir

_FORMAT = 1


class OutlierScoring(Callback):
    """Fit an ``OutlierDetector`` to a model's training features, and score other data.

    The detector is refitted before each validation and after each epoch, on a uniform
    sample of that epoch's features. Validation and test log ``val_outlier_score``, the mean
    score, and ``val_outlier_share``, the share flagged (``test_`` likewise). With several
    dataloaders the keys end in ``/dataloader_idx_K``.

    Args:
        features: The name of a submodule, whose first output in each step is taken, or a
            function of ``(module, batch)``, which is called in eval mode. ``(N, L, C)`` is
            averaged over ``L``, and ``(N, C, H, W)`` over the positions.
        detector: The detector to fit, or an already fitted one to score with.
        calibration_share: The share of the sample to hold out of each fit and calibrate on.
            Without it p-values assume Gaussian features. Use it only if the training data
            is clean.
        max_rows: The size of the sample.
        seed: Of the sample.
        name: Replaces ``outlier`` in the keys, and tells two callbacks' checkpoints apart.

    Attributes:
        detector: The same on every rank.
        scores: After ``trainer.predict``, on every rank: one score a sample, in dataset
            order, or a list of such tensors for several dataloaders. A sample whose
            features are not finite scores infinity.
        p_values: Likewise.
        flags: Likewise: True for an outlier.
    """

    def __init__(
        self,
        features: Source,
        *,
        detector: OutlierDetector | None = None,
        calibration_share: float = 0.0,
        max_rows: int = 16_384,
        seed: int = 0,
        name: str = "outlier",
    ) -> None:
        self.detector = OutlierDetector() if detector is None else detector
        self.name = name
        self.scores: Tensor | list[Tensor] = []
        self.p_values: Tensor | list[Tensor] = []
        self.flags: Tensor | list[Tensor] = []
        self._tap = Tap(features)
        self._reservoir = Reservoir(
            _options.count("max_rows", max_rows, 2), _options.count("seed", seed, 0)
        )
        self._calibration_share = _options.number("calibration_share", calibration_share, 0.9)
        self._fresh_rows = False
        self._seen: Counter[tuple[bool, int]] = Counter()  # by (training, dataloader)
        self._results: dict[int, list[Tensor]] = defaultdict(list)

    def fit(self, module: nn.Module, dataloader: Iterable[Any]) -> "OutlierScoring":
        """Fit in one pass, in eval mode and without training, as for a frozen backbone.

        For a named submodule this calls ``module(batch)``, or ``module(batch[0])`` on a list
        or tuple. In a distributed program every rank must call it, with its share of the data.
        """
        device = next((t.device for t in (*module.parameters(), *module.buffers())), "cpu")
        self._start_epoch()
        try:
            with observing(module, training=False):
                for index, given in enumerate(dataloader):
                    batch = move_data_to_device(given, device)
                    self._tap.open(module)
                    if isinstance(self._tap.source, str):
                        module(inputs_of(batch))
                    rows = self._unpadded(self._tap.read(module, batch), dataloader, (True, 0))
                    self._reservoir.add(rows, 0, index)
            self._refit()
        finally:
            self._tap.close()
            self._start_epoch()
        return self

    def _start_epoch(self) -> None:
        self._reservoir.clear()
        self._seen[True, 0], self._fresh_rows = 0, False

    def _refit(self) -> None:
        """Rank 0 fits and shares, so that the ranks agree to the last bit."""
        rows = self._reservoir.pooled()
        outcome: dict[str, Tensor] | str = {}
        if _ranks.rank() == 0:
            try:
                held_out = int(self._calibration_share * len(rows))  # the order is random
                self.detector.fit(rows[held_out:])
                if held_out:
                    self.detector.calibrate(rows[:held_out])
                outcome = {k: v.cpu() for k, v in self.detector.state_dict().items()}
            except ValueError as error:
                outcome = str(error)
        state = _ranks.from_all(outcome)[0]
        if isinstance(state, str):
            raise ValueError(f"The {self.name} detector could not be fitted. {state}")
        self.detector.load_state_dict(state)

    def _refit_in_training(self, epoch_is_over: bool) -> None:
        if self._fresh_rows:
            self._fresh_rows = False
            try:
                self._refit()
            except ValueError as error:
                warnings.warn(f"{error} Training goes on with the previous fit.", stacklevel=1)
        if epoch_is_over:
            self._start_epoch()

    def _unpadded(self, rows: Tensor, loader: Any, key: tuple[bool, int]) -> Tensor:
        limit, before = _ranks.rows_before_padding(loader), self._seen[key]
        self._seen[key] += len(rows)
        return rows if limit is None else rows[: max(0, limit - before)]

    def _features(self, trainer: Trainer, module: LightningModule, batch: Any) -> Tensor:
        with trainer.precision_plugin.forward_context():
            return self._tap.read(module, batch)

    def _listen(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        if trainer.training or self._scoring(trainer):
            self._tap.open(pl_module)

    on_train_batch_start = on_validation_batch_start = _listen
    on_test_batch_start = on_predict_batch_start = _listen

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        rows = self._features(trainer, pl_module, batch)
        rows = self._unpadded(rows, trainer.train_dataloader, (True, 0))
        self._reservoir.add(rows, trainer.current_epoch, batch_idx)
        self._fresh_rows = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refit_in_training(epoch_is_over=True)

    def _scoring(self, trainer: Trainer) -> bool:
        return self.detector.fitted and not trainer.sanity_checking

    def _start_scoring(self, trainer: Trainer, pl_module: LightningModule) -> None:
        fitting = trainer.state.fn == "fit"
        if fitting and not trainer.sanity_checking:
            self._refit_in_training(trainer.is_last_batch)
        if not fitting and not self.detector.fitted:
            message = (
                f"The {self.name} detector is not fitted. Train first, pass ckpt_path, or call "
                "the callback's fit(module, dataloader)."
            )
            if not trainer.validating:
                raise RuntimeError(message)
            warnings.warn(message, stacklevel=1)
        self.detector.to(pl_module.device)
        self._seen = Counter({(True, 0): self._seen[True, 0]})
        self._results.clear()

    on_validation_start = on_test_start = on_predict_start = _start_scoring

    def _score(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not self._scoring(trainer):
            return
        rows = self._features(trainer, pl_module, batch)
        rows = self._unpadded(rows, _loaders(trainer)[dataloader_idx], (False, dataloader_idx))
        finite = rows.isfinite().all(-1)
        rows = rows.where(finite.unsqueeze(-1), 0).double()
        scores = self.detector(rows)
        p_values = self.detector._tail(scores).where(finite, 0)
        scores = scores.where(finite, math.inf)
        self._results[dataloader_idx].append(torch.stack([scores, p_values], 1).cpu())

    on_validation_batch_end = on_test_batch_end = on_predict_batch_end = _score

    def _table(self, index: int) -> Tensor:
        """This rank's scores and p-values for one dataloader, as two columns."""
        return torch.cat(
            [torch.empty(0, 2, dtype=torch.float64, device="cpu"), *self._results.pop(index, [])]
        )

    def _log(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._scoring(trainer):
            return
        count = len(_loaders(trainer))
        prefix = f"{'test' if trainer.testing else 'val'}_{self.name}"
        for index in range(count):
            scores, p_values = self._table(index).unbind(1)
            finite, flagged = scores[scores.isfinite()], p_values <= self.detector.false_alarm_rate
            sums = _ranks.from_all(
                (finite.sum().item(), len(finite), flagged.sum().item(), len(scores))
            )
            total, scored, outliers, rows = map(sum, zip(*sums, strict=True))
            suffix = f"/dataloader_idx_{index}" if count > 1 else ""
            if rows:
                mean = total / scored if scored else math.inf
                values = {
                    f"{prefix}_score{suffix}": mean,
                    f"{prefix}_share{suffix}": outliers / rows,
                }
                pl_module.log_dict(values, sync_dist=True, add_dataloader_idx=False)

    on_validation_epoch_end = on_test_epoch_end = _log

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        tables = [_in_dataset_order(self._table(k), one) for k, one in enumerate(_loaders(trainer))]
        scores, p_values = ([table[:, k] for table in tables] for k in (0, 1))
        flags = [p <= self.detector.false_alarm_rate for p in p_values]
        self.scores, self.p_values, self.flags = (
            values[0] if len(values) == 1 else values for values in (scores, p_values, flags)
        )

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._tap.close()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._tap.close()

    @property
    def state_key(self) -> str:
        return f"OutlierScoring[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        """The detector and, in the middle of an epoch, the sample so far."""
        return {
            "format": _FORMAT,
            "detector": self.detector.state_dict(),
            "sample": list(self._reservoir.parts),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        _options.check_format("OutlierScoring", state_dict["format"], _FORMAT)
        self.detector.load_state_dict(state_dict["detector"])
        self._start_epoch()
        self._fresh_rows = bool(state_dict["sample"])
        if _ranks.rank() == 0:  # the checkpoint holds the sample of the rank that wrote it
            self._reservoir.parts = [
                (keys.cpu(), rows.cpu()) for keys, rows in state_dict["sample"]
            ]


def _loaders(trainer: Trainer) -> list[Any]:
    if trainer.predicting:
        loaders = trainer.predict_dataloaders
    else:
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
    return CombinedLoader(loaders, "sequential").flattened


def _in_dataset_order(table: Tensor, loader: Any) -> Tensor:
    """Pool the ranks' rows, by the indices that Lightning notes. A stream has none."""
    batches = getattr(getattr(loader, "batch_sampler", None), "seen_batch_indices", [])
    indices = [index for batch in batches for index in batch][: len(table)]
    shares = _ranks.from_all((table, indices))
    pooled = torch.cat([rows for rows, _ in shares])
    indices = [index for _, share in shares for index in share]
    if len(indices) != len(pooled):
        return pooled
    places = dict(zip(indices, range(len(pooled)), strict=True))
    return pooled[[places[index] for index in sorted(places)]]
