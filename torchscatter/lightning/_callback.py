"""The callback."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from .. import _options
from .._audit.result import Audit
from .._audit.run import audit
from .._features import state
from .._features.batches import Samples, count_samples, moved
from .._features.extract import all_features, each_batch
from .._features.pooling import Pool
from .._features.sources import Classes, Features, check_sources
from .._features.tap import Tap
from .._nn.detector import OutlierDetector
from . import _loaders, _ranks, _weights
from ._held import DEFAULT_ROWS
from ._reservoir import Reservoir, Rows
from ._results import Results
from ._training import TrainingSample

_FORMAT = 3


class OutlierScoring(Callback):
    """Fit an ``OutlierDetector`` to a model's training features, and score other data.

    It only watches: training is the same to the bit without it. The detector is refitted
    before each validation and checkpoint and after each epoch, on a sample of the training
    inputs, passed through the weights and the mode that will score. Validation and test
    log ``val_outlier_score``, the mean score, and ``val_outlier_share``, the share flagged
    (``test_`` likewise). With several dataloaders the keys end in ``/dataloader_idx_K``.

    Args:
        features: The name of a submodule, whose first output in each step is taken, or a
            function of ``(module, batch)`` or its import path, which is called in eval mode.
        detector: The detector to fit, or an already fitted one to score with.
        calibration_share: The share of the sample to hold out of each fit and calibrate on.
            Use it only if the training data is clean.
        max_rows: The size of the sample. At the default, a refit in training takes a tenth of
            an epoch, but at least 16 samples a class, and 1024 in all; the last one takes 4096.
        seed: Of the sample.
        name: Replaces ``outlier`` in the keys, and tells two callbacks' checkpoints apart.
        classes: Where a training batch has its labels: a key, an index, or a function of the
            batch or its import path. Each class then gets an ellipsoid and a fair part of the
            sample, and the default detector has ``normalize=True``.
        refit: False leaves a fitted detector as it is, in training and when a checkpoint loads.
        pool: How sequences and maps become rows, as in ``extract_features``.

    Attributes:
        detector: The same on every rank.
        scores: After ``trainer.predict``, on every rank: one score a sample, in dataset
            order, or a list of such tensors for several dataloaders. A sample whose
            features are not finite scores infinity.
        p_values: Likewise.
        flags: Likewise: True for an outlier.
        indices: Likewise, as a list: the index of each sample in its dataset.
    """

    def __init__(
        self,
        features: Features,
        *,
        detector: OutlierDetector | None = None,
        calibration_share: float = 0.0,
        max_rows: int = DEFAULT_ROWS,
        seed: int = 0,
        name: str = "outlier",
        classes: Classes | None = None,
        refit: bool = True,
        pool: Pool = "auto",
    ) -> None:
        check_sources(features, classes)
        self.detector = (
            OutlierDetector(normalize=classes is not None) if detector is None else detector
        )
        self.name, self.refit = name, _options.flag("refit", refit)
        self.scores: Tensor | list[Tensor] = []
        self.p_values: Tensor | list[Tensor] = []
        self.flags: Tensor | list[Tensor] = []
        self.indices: list[Any] = []
        self._tap, self._classes = Tap(features, pool), classes
        self._size = _options.count("max_rows", max_rows, 2), _options.count("seed", seed, 0)
        self._training = TrainingSample(self._tap, classes, *self._size)
        self._calibration_share = _options.number("calibration_share", calibration_share, 0.9)
        self._stale = False  # whether there has been training since the last fit
        self._fitted_weights: list[float] | None = None
        self._eager = contextlib.ExitStack()
        self._results: dict[int, Results] = defaultdict(Results)

    def fit(self, module: nn.Module, dataloader: Iterable[Any]) -> "OutlierScoring":
        """Fit in one pass, in eval mode and without training, as for a frozen backbone.

        Batches are passed as in ``extract_features``. In a distributed program every rank must
        call it, with its share of the data.
        """
        reservoir = Reservoir(*self._size)
        with self._pooling_anew(), _precision_of(module):
            each_batch(module, dataloader, self._tap, self._classes, reservoir.add)
            self._fit_to(reservoir.pooled())
        return self

    def mislabelled(self, module: nn.Module, dataloader: Any) -> tuple[Tensor, Tensor]:
        """The indices of the loader's whole dataset, the most likely mislabelled first.

        The second tensor holds their ``label_scores``. This takes one pass, as ``fit`` does.
        Under DDP, one rank is enough.
        """
        if self._classes is None:
            raise RuntimeError("mislabelled needs labels. Build the callback with classes=.")
        rows, labels = self._in_dataset_order(module, dataloader)
        finite = rows.isfinite().all(1)
        scores = self.detector.label_scores(rows.where(finite.unsqueeze(1), 0), labels).cpu()
        values, indices = scores.where(finite, -torch.inf).sort(descending=True, stable=True)
        return indices, values

    def audit(self, module: nn.Module, dataloader: Any) -> Audit:
        """``torchscatter.audit`` of the loader's whole dataset, in its order.

        It takes the detector's options, and leaves its fit alone. Under DDP every rank must call
        it: each passes its share of the samples through the model, and all get the same result.
        """
        rows, labels = self._in_dataset_order(module, dataloader, _ranks.rank(), _ranks.size())
        shares = _ranks.from_all((rows, labels))
        rows = torch.cat([rows for rows, _ in shares])[: len(dataloader.dataset)]
        labels = labels and [label for _, some in shares for label in some][: len(rows)]
        return audit(rows, classes=labels, detector=self.detector)

    def _in_dataset_order(
        self, module: nn.Module, loader: Any, rank: int = 0, ranks: int = 1
    ) -> tuple[Tensor, Any]:
        """The shares are of one length, since a forward may join a collective."""
        if not _loaders.is_batched(loader):
            raise TypeError("This needs a DataLoader that batches a map-style dataset.")
        each = -(-(count := len(loader.dataset)) // ranks)
        share = _loaders.reloaded(
            loader, [k % count for k in range(rank * each, (rank + 1) * each)]
        )
        with _precision_of(module):
            return all_features(module, share, self._tap, self._classes)

    @contextlib.contextmanager
    def _pooling_anew(self) -> Iterator[None]:
        """A new fit ends the pooling of an earlier release, unless it fails."""
        before, self._tap.pooling.as_released = self._tap.pooling.as_released, False
        try:
            yield
        except BaseException:
            self._tap.pooling.as_released = before
            raise

    def _fit_to(self, sample: Rows) -> None:
        """Rank 0 fits and shares, so that the ranks agree to the last bit."""
        outcome: dict[str, Tensor] | str = {}
        if _ranks.rank() == 0:
            try:
                fitted, held_out = sample.split(self._calibration_share)
                self.detector.fit(fitted.features, classes=fitted.labels)
                if len(held_out.features):
                    self.detector.calibrate(held_out.features)
                outcome = {k: v.cpu() for k, v in self.detector.state_dict().items()}
            except ValueError as error:
                outcome = str(error)
        state = _ranks.from_all(outcome)[0]
        if isinstance(state, str):
            raise ValueError(f"The {self.name} detector could not be fitted. {state}")
        self.detector.load_state_dict(state)

    def _refresh(self, trainer: Trainer, module: LightningModule, ended: bool = False) -> None:
        """Refit, if there has been training or the weights have been swapped since the last fit."""
        weights = _weights.fingerprint(module) if self._training.can_repeat else None
        swapped = self._training.can_repeat and weights != self._fitted_weights
        ended = ended or _is_last_step(trainer)
        if not any(
            _ranks.from_all(self._stale or swapped or (ended and self._training.is_partial))
        ):
            return
        self._stale, self._fitted_weights = False, weights
        try:
            with self._pooling_anew():
                self._fit_to(self._training.rows(trainer, module, ended))
        except ValueError as error:
            warnings.warn(f"{error} Training goes on with the previous fit.", stacklevel=1)
        self.detector.to(module.device)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self.refit:
            self._training.before_step(trainer, batch, batch_idx)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self.refit:
            self._training.after_step(trainer, outputs, batch, batch_idx)
            self._stale = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.refit:
            with _weights.as_in_validation(trainer):
                self._refresh(trainer, pl_module)
        self._training.end_epoch()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._training.can_repeat and self.state_key in checkpoint.get("callbacks", ()):
            with _weights.as_in_validation(trainer):
                self._refresh(trainer, pl_module)
            checkpoint["callbacks"][self.state_key] = self.state_dict()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Averaging may have replaced the weights since the last epoch."""
        if self._training.can_repeat:
            device = pl_module.device  # Lightning has moved it to the CPU
            self._refresh(trainer, pl_module.to(trainer.strategy.root_device), ended=True)
            self.detector.to(pl_module.to(device).device)

    def _start_scoring(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.detector.fitted and not (trainer.state.fn == "fit" and self.refit):
            message = (
                f"The {self.name} detector is not fitted. Train with refit=True, pass ckpt_path, "
                "or call the callback's fit(module, dataloader)."
            )
            if trainer.testing or trainer.predicting:
                raise RuntimeError(message)
            warnings.warn(message, stacklevel=1)
        self.detector.to(pl_module.device)
        self._results.clear()

    on_validation_start = on_test_start = on_predict_start = _start_scoring

    def _is_scoring(self, trainer: Trainer, module: LightningModule) -> bool:
        """The refit waits until now, when every callback has had its turn to swap weights."""
        if self._stale and trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._refresh(trainer, module)
        return self.detector.fitted and not trainer.sanity_checking

    def _listen(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._is_scoring(trainer, pl_module) and self._tap.chain(pl_module):
            self._eager.enter_context(state.eager)
            self._tap.open(pl_module, batch, _samples(trainer, batch, batch_idx, dataloader_idx))

    on_validation_batch_start = on_test_batch_start = on_predict_batch_start = _listen

    def _score(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._eager.close()
        if not self._is_scoring(trainer, pl_module):
            return
        with trainer.precision_plugin.forward_context():
            samples = _samples(trainer, batch, batch_idx, dataloader_idx)
            rows = self._tap.read(pl_module, batch, samples)
        if rows is not None:
            self._results[dataloader_idx].add(self.detector, rows)
        elif outputs is not None or trainer.predicting:
            raise self._tap.silence()

    on_validation_batch_end = on_test_batch_end = on_predict_batch_end = _score

    def _log(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._is_scoring(trainer, pl_module):
            return
        loaders, rate = _loaders.scored_loaders(trainer), self.detector.false_alarm_rate
        prefix = f"{'test' if trainer.testing else 'val'}_{self.name}"
        summaries = [
            self._results[k].summary(rate, _loaders.rows_before_padding(loader))
            for k, loader in enumerate(loaders)
        ]
        if not any(summaries):
            warnings.warn(f"Nothing was scored. {self._tap.silence()}", stacklevel=1)
        for k, summary in enumerate(summaries):
            suffix = f"/dataloader_idx_{k}" if len(loaders) > 1 else ""
            for key, value in zip(("score", "share"), summary or (), strict=False):
                pl_module.log(
                    f"{prefix}_{key}{suffix}", value, sync_dist=True, add_dataloader_idx=False
                )

    on_validation_epoch_end = on_test_epoch_end = _log

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        columns = []
        for k, loader in enumerate(_loaders.scored_loaders(trainer)):
            table, indices = self._results[k].in_dataset_order(_loaders.predicted_indices(loader))
            columns.append(
                (*table.unbind(1), table[:, 1] <= self.detector.false_alarm_rate, indices)
            )
        self.scores, self.p_values, self.flags, self.indices = (
            values[0] if len(values) == 1 else list(values) for values in zip(*columns, strict=True)
        )

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.teardown(trainer, pl_module, "")

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._tap.close()
        self._eager.close()
        self._training.forget_run()

    @property
    def state_key(self) -> str:
        return f"OutlierScoring[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        """The detector, and any features that have been noted since its fit."""
        sample = [tuple(part) for part in self._training.noted.parts]
        released, detector = self._tap.pooling.as_released, self.detector.state_dict()
        return {"format": _FORMAT, "detector": detector, "sample": sample, "old_pooling": released}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        _options.check_format("OutlierScoring", state_dict["format"], _FORMAT)
        if self.refit or not self.detector.fitted:
            self.detector.load_state_dict(state_dict["detector"])
            self._tap.pooling.as_released = state_dict.get("old_pooling", self.detector.fitted)
        self._training.end_epoch()
        self._stale = self.refit and bool(state_dict["sample"])
        if _ranks.rank() == 0:  # the checkpoint holds the sample of the rank that wrote it
            parts = moved(state_dict["sample"], "cpu")
            self._training.noted.parts = [Rows(*part) for part in parts]


def _samples(trainer: Trainer, batch: Any, position: int, loader: int) -> Samples:
    indices = _loaders.noted_indices(_loaders.scored_loaders(trainer)[loader], position)
    return count_samples(batch, indices)


def _is_last_step(trainer: Trainer) -> bool:
    last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
    return (last_epoch and trainer.is_last_batch) or trainer.global_step == trainer.max_steps


def _precision_of(module: Any) -> contextlib.AbstractContextManager[Any]:
    try:
        return module.trainer.precision_plugin.forward_context()
    except (AttributeError, RuntimeError):  # it has no trainer
        return contextlib.nullcontext()
