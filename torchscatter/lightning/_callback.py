"""The callback."""

import copy
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from .. import _options
from .._audit.result import Audit
from .._audit.run import audit
from .._features.batches import count_samples, moved
from .._features.calling import has_forward
from .._features.extract import all_features, each_batch
from .._features.sources import Classes, Features, Pool, check_classes
from .._features.tap import Tap
from .._nn.detector import OutlierDetector
from .._nn.scored import ScoredModel
from .._tables.labels import Label
from . import _loaders, _ranks, _stored, _trainers, _weights
from ._held import MOST_ROWS
from ._ranks import Ranks
from ._reservoir import Reservoir, Rows
from ._results import Results
from ._steps import StepListener
from ._training import TrainingSample

_MOST_CALIBRATION = 0.9  # The fit needs some of the rows too.


class OutlierScoring(Callback):
    r"""Fit an ``OutlierDetector`` to a model's training features, and score other data.

    It only watches: training is the same to the bit without it. The detector is refitted before
    each validation and checkpoint and after each epoch, on a sample of the training inputs, passed
    through the weights and the mode that will score. If it ever has to score with other weights
    than those of its fit, it warns.

    With the scores :math:`s_i` and the p-values :math:`p_i` of :math:`n` samples, validation logs

    .. math:: \texttt{val\_outlier\_score} = \frac1n \sum_i s_i, \qquad
        \texttt{val\_outlier\_share} = \frac1n \#\{i : p_i \le \texttt{false\_alarm\_rate}\}

    and a test logs ``test_...`` likewise. With several dataloaders the keys end in
    ``/dataloader_idx_K``.

    Args:
        features: The name of a submodule, whose first output in each step is taken, or a list of
            names, whose features are joined. Or a function of ``(module, batch)`` or its import
            path, which is called in eval mode.
        detector: The detector to fit, or an already fitted one to score with. It keeps its
            ``false_alarm_rate`` when a checkpoint loads. The default one takes the checkpoint's.
        calibration_share: The share of the sample to hold out of each fit and calibrate on.
            Use it only if the training data is clean.
        max_rows: The size of the sample. With ``None``, a refit in training takes a tenth of an
            epoch, but at least 16 samples a class and 1024 in all. The last one takes at least
            4096, and no fit takes more than 16,384.
        seed: Of the sample.
        name: Replaces ``outlier`` in the keys, and tells two callbacks' checkpoints apart.
        classes: Where a training batch has its labels: a key, an index, or a function of the
            batch or its import path. Each class then gets an ellipsoid and a fair part of the
            sample, and the default detector has ``normalize=True``.
        refit: False leaves a fitted detector as it is, in training and when a checkpoint loads.
        pool: How sequences and maps become rows, as in ``extract_features``, but not ``"none"``.

    Attributes:
        detector: The same on every rank.
        scores: After ``trainer.predict``, on every rank: one score a sample, in dataset
            order, or a list of such tensors for several dataloaders. A sample whose
            features are not finite scores infinity.
        p_values: Likewise.
        flags: Likewise: True for an outlier.
        indices: Likewise, as a list: the index of each sample in its dataset.

    Shape:
        - ``scores``, ``p_values`` and ``flags``: :math:`(n,)` for each dataloader.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> from torchscatter.lightning import OutlierScoring
        >>> model = nn.Sequential(nn.Linear(10, 6), nn.Linear(6, 3))
        >>> scoring = OutlierScoring("0")  # In training: Trainer(callbacks=[scoring])
        >>> scoring = scoring.fit(model, torch.randn(500, 10).split(100))
        >>> scoring.scored_model(model)(100 * torch.randn(2, 10)).p_values < 0.01
        tensor([True, True])
    """

    def __init__(
        self,
        features: Features,
        *,
        detector: OutlierDetector | None = None,
        calibration_share: float = 0.0,
        max_rows: int | None = None,
        seed: int = 0,
        name: str = "outlier",
        classes: Classes | None = None,
        refit: bool = True,
        pool: Pool = "auto",
    ) -> None:
        check_classes(classes)
        if pool == "none":
            raise ValueError(
                "pool='none' keeps every position, but the callback scores one row a sample. "
                "Choose another pool, or use extract_features."
            )
        self._tap = Tap(features, pool)  # It pools as the detector's fit did.
        self._classes = classes
        self._max_rows = None if max_rows is None else _options.count("max_rows", max_rows, 2)
        self._seed = _options.count("seed", seed, 0)
        self._calibration_share = _options.number(
            "calibration_share", calibration_share, _MOST_CALIBRATION
        )
        self.name = name
        self.refit = _options.flag("refit", refit)
        # While the detector has this rate, the user has not chosen one, and a checkpoint may.
        self._unchosen_rate: float | None = None
        if detector is None:
            detector = OutlierDetector(normalize=classes is not None)
            self._unchosen_rate = detector.false_alarm_rate
        self.detector = detector
        self.scores: Tensor | list[Tensor] = []
        self.p_values: Tensor | list[Tensor] = []
        self.flags: Tensor | list[Tensor] = []
        self.indices: list[Any] = []

        self._training = TrainingSample(self._tap, classes, self._max_rows, self._seed)
        self._has_trained = False  # Since the last refit.
        self._weights_at_refit: _weights.Fingerprint | None = None
        self._fitted_weights = _weights.FittedWeights()
        self._must_check_weights = False
        self._step = StepListener()
        self._results: dict[int, Results] = defaultdict(Results)

    # What a user calls.

    def fit(self, module: nn.Module, dataloader: Iterable[Any]) -> "OutlierScoring":
        """Fit in one pass, in eval mode and without training, as for a frozen backbone.

        In a distributed run every rank must call it, with its share of the data. The ranks are
        those of the module's trainer, or of ``torch.distributed`` if it has none.

        Args:
            module: The model.
            dataloader: Yields batches, which are passed as in ``extract_features``.

        Returns:
            The callback.
        """
        ranks = _ranks.of_module(module)
        reservoir = Reservoir(self._max_rows or MOST_ROWS, self._seed, ranks)
        tap = self._tap.fresh()
        with _trainers.precision_of(module):
            each_batch(module, dataloader, tap, self._classes, reservoir.add)
        self._fit_to(reservoir.pooled(), ranks)
        self._use_fit(module, tap)
        return self

    def mislabelled(self, module: nn.Module, dataloader: Any) -> tuple[Tensor, Tensor]:
        """Rank the samples of the loader's whole dataset, the most likely mislabelled first.

        This takes one pass, as ``fit`` does. Under DDP, one rank is enough. If the dataset has a
        class that the fit never drew, a copy of the detector is fitted to the dataset for this.

        Args:
            module: The model.
            dataloader: A DataLoader that batches a map-style dataset.

        Returns:
            The ``(n,)`` indices of the samples, and their ``label_scores`` in the same order.
        """
        if self._classes is None:
            raise RuntimeError("mislabelled needs labels. Build the callback with classes=.")
        self._warn_of_other_weights(module)
        rows, labels = self._in_dataset_order(module, dataloader, _ranks.ALONE)
        assert labels is not None
        finite = rows.isfinite().all(1)
        labels = [label for label, is_kept in zip(labels, finite.tolist(), strict=True) if is_kept]

        detector = self.detector
        known = detector._known_classes
        if known is not None and not set(labels) <= set(known):
            sample = Reservoir(max(self._max_rows or MOST_ROWS, len(set(labels))), self._seed)
            sample.add(rows[finite], labels, batch=0)
            fitted = sample.pooled()
            detector = copy.deepcopy(detector).fit(fitted.features, classes=fitted.labels)

        scores = rows.new_full(finite.shape, -math.inf)
        scores[finite] = detector.label_scores(rows[finite], labels).to(scores)
        values, indices = scores.sort(descending=True, stable=True)
        return indices, values

    def audit(self, module: nn.Module, dataloader: Any) -> Audit:
        """Run ``torchscatter.audit`` on the loader's whole dataset, in its order.

        It takes the detector's options, and leaves its fit alone. Under DDP every rank must call
        it: each passes its share of the samples through the model, and all get the same result.

        Args:
            module: The model.
            dataloader: A DataLoader that batches a map-style dataset.

        Returns:
            The audit, with one row for each sample.
        """
        ranks = _ranks.of_module(module)
        shares = ranks.from_all(self._in_dataset_order(module, dataloader, ranks))
        count = len(dataloader.dataset)
        rows = torch.cat([rows for rows, _ in shares])[:count]
        labels = None
        if self._classes is not None:
            labels = [label for _, some in shares for label in some or ()][:count]
        return audit(rows, classes=labels, detector=self.detector)

    def scored_model(self, module: nn.Module) -> ScoredModel:
        """Join the module and the detector into one module to deploy, which pools as the fit did.

        Args:
            module: The model. Its ``forward`` must call the submodules that ``features`` names.

        Returns:
            A ``ScoredModel``. It shares the module and the detector, and has the module's mode.
        """
        if not self.detector.fitted:
            raise RuntimeError(self._not_fitted_message())
        if not has_forward(module):
            raise TypeError(
                f"{type(module).__name__} has no forward, which a ScoredModel calls. Give it one "
                "that takes the inputs."
            )
        features: Any = self._tap.features  # ScoredModel refuses a function.
        scored = ScoredModel(module, features, self.detector, pool=self._tap.pool)
        scored._pool_like(self._tap)
        self._warn_of_other_weights(module)
        return scored

    def _in_dataset_order(
        self, module: nn.Module, loader: Any, ranks: Ranks
    ) -> tuple[Tensor, list[Label] | None]:
        """Return this rank's share of the features and labels.

        The shares are of one length, since a forward may join a collective.
        """
        if not _loaders.is_batched(loader):
            raise TypeError("This needs a DataLoader that batches a map-style dataset.")
        count = len(loader.dataset)
        each = math.ceil(count / ranks.size)
        indices = [k % count for k in range(ranks.rank * each, (ranks.rank + 1) * each)]
        with _trainers.precision_of(module):
            return all_features(
                module, _loaders.reloaded(loader, indices), self._tap, self._classes
            )

    # Fitting.

    def _fit_to(self, sample: Rows, ranks: Ranks) -> None:
        """Rank 0 fits and shares the result, so that the ranks agree to the last bit."""
        state = None
        failure = None
        if ranks.rank == 0:
            try:
                fitted, held_out = sample.split(self._calibration_share)
                self.detector.fit(fitted.features, classes=fitted.labels)
                if len(held_out.features) > 0:
                    self.detector.calibrate(held_out.features)
                state = moved(self.detector.state_dict(), "cpu")
            except ValueError as error:
                failure = str(error)
        state, failure = ranks.from_all((state, failure))[0]
        if state is None:
            raise ValueError(f"The {self.name} detector could not be fitted. {failure}")
        self._load_detector(state)

    def _load_detector(self, state: dict[str, Tensor]) -> None:
        """Load a fit, and leave the false alarm rate as it is."""
        rate = self.detector.false_alarm_rate
        self.detector.load_state_dict(state)
        self.detector.false_alarm_rate = rate

    def _use_fit(self, module: nn.Module, tap: Tap) -> None:
        """From now on, pool as this tap did, and expect the module's present weights."""
        self._tap = tap
        self._fitted_weights.note(module, tap, self.detector)

    def _refit_if_due(
        self, trainer: Trainer, module: LightningModule, at_the_end: bool = False
    ) -> None:
        """Refit, if there has been training or the weights have been swapped since the last fit."""
        weights = _weights.fingerprint(module) if self._training.follows_weights else None
        were_swapped = weights is not None and weights != self._weights_at_refit
        at_the_end = at_the_end or _trainers.is_last_step(trainer)
        is_due = self._has_trained or were_swapped or (at_the_end and self._training.is_partial)
        ranks = _ranks.of_trainer(trainer)
        if not any(ranks.from_all(is_due)):
            return
        self._has_trained = False
        self._weights_at_refit = weights
        sample = self._training.rows(trainer, module, at_the_end)
        try:
            self._fit_to(sample, ranks)
        except ValueError as error:
            warnings.warn(f"{error} Training goes on with the previous fit.", stacklevel=1)
        else:
            self._use_fit(module, self._training.tap)
        self.detector.to(module.device)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.refit:  # Training is about to move the weights away from those of the fit.
            self._warn_of_other_weights(pl_module)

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
            self._has_trained = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.refit:
            with _trainers.with_validation_weights(trainer):
                self._refit_if_due(trainer, pl_module)
        self._training.end_epoch()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._training.follows_weights and self.state_key in checkpoint.get("callbacks", ()):
            with _trainers.with_validation_weights(trainer):
                self._refit_if_due(trainer, pl_module)
            checkpoint["callbacks"][self.state_key] = self.state_dict()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Averaging may have replaced the weights since the last epoch."""
        if not self._training.follows_weights:
            return
        device = pl_module.device  # Lightning has moved the module to the CPU by now.
        pl_module.to(trainer.strategy.root_device)
        self._refit_if_due(trainer, pl_module, at_the_end=True)
        pl_module.to(device)
        self.detector.to(device)

    # Scoring.

    def _not_fitted_message(self) -> str:
        return (
            f"The {self.name} detector is not fitted. Train with refit=True, pass ckpt_path, "
            "or call the callback's fit(module, dataloader)."
        )

    def _warn_of_other_weights(self, module: nn.Module) -> None:
        changed = self._fitted_weights.changed_in(module, self._tap, self.detector)
        if changed:
            warnings.warn(
                f"The {self.name} detector was fitted to other weights: {changed[0]!r} has changed "
                "since, so its scores and flags may be far off. That happens after loading a "
                "checkpoint of weights only, or training with refit=False. Call the callback's "
                "fit(module, dataloader), or load a checkpoint that holds the callback's state.",
                stacklevel=1,
            )

    def _start_scoring(self, trainer: Trainer, pl_module: LightningModule) -> None:
        will_be_fitted = trainer.state.fn == "fit" and self.refit
        if not self.detector.fitted and not will_be_fitted:
            if trainer.testing or trainer.predicting:
                raise RuntimeError(self._not_fitted_message())
            warnings.warn(self._not_fitted_message(), stacklevel=1)
        self.detector.to(pl_module.device)
        self._results.clear()
        self._must_check_weights = True

    on_validation_start = on_test_start = on_predict_start = _start_scoring

    def _prepare_to_score(self, trainer: Trainer, module: LightningModule) -> bool:
        """Refit or check the weights if that is due, and return whether this run is scored.

        This waits for the first batch, when every callback has had its turn to swap weights.
        """
        if trainer.sanity_checking:
            return False
        if self._has_trained and trainer.state.fn == "fit":
            self._refit_if_due(trainer, module)
        if self._must_check_weights:
            self._must_check_weights = False
            self._warn_of_other_weights(module)
        return self.detector.fitted

    def _before_scored_step(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._prepare_to_score(trainer, pl_module):
            self._step.start(trainer, self._tap, batch)

    on_validation_batch_start = on_test_batch_start = on_predict_batch_start = _before_scored_step

    def _after_scored_step(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not self._prepare_to_score(trainer, pl_module):
            return
        loader = _loaders.scored_loaders(trainer)[dataloader_idx]
        samples = count_samples(batch, _loaders.noted_indices(loader, batch_idx))
        rows = self._step.read(trainer, self._tap, batch, samples)
        if rows is not None:
            self._results[dataloader_idx].add(self.detector, rows)
        elif outputs is not None or trainer.predicting:
            raise self._tap.silence()

    on_validation_batch_end = on_test_batch_end = on_predict_batch_end = _after_scored_step

    def _log_results(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._prepare_to_score(trainer, pl_module):
            return
        loaders = _loaders.scored_loaders(trainer)
        prefix = f"{'test' if trainer.testing else 'val'}_{self.name}"
        metrics = {}
        for index, loader in enumerate(loaders):
            summary = self._results[index].summary(
                rate=self.detector.false_alarm_rate,
                limit=_loaders.rows_before_padding(loader),
                ranks=_ranks.of_trainer(trainer),
            )
            if summary is not None:
                suffix = f"/dataloader_idx_{index}" if len(loaders) > 1 else ""
                metrics[f"{prefix}_score{suffix}"] = summary.mean_score
                metrics[f"{prefix}_share{suffix}"] = summary.flagged_share
        if not metrics:
            warnings.warn(f"Nothing was scored. {self._tap.silence()}", stacklevel=1)
        for key, value in metrics.items():
            pl_module.log(key, value, sync_dist=True, add_dataloader_idx=False)

    on_validation_epoch_end = on_test_epoch_end = _log_results

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        each = [
            self._results[index].predictions(
                rate=self.detector.false_alarm_rate,
                requested=_loaders.predicted_indices(loader),
                ranks=_ranks.of_trainer(trainer),
            )
            for index, loader in enumerate(_loaders.scored_loaders(trainer))
        ]
        if len(each) == 1:
            self.scores, self.p_values, self.flags, self.indices = each[0]
        else:
            self.scores = [predictions.scores for predictions in each]
            self.p_values = [predictions.p_values for predictions in each]
            self.flags = [predictions.flags for predictions in each]
            self.indices = [predictions.indices for predictions in each]

    # The end of a run, and checkpoints.

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.teardown(trainer, pl_module, stage="")

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Remove all hooks, and let go of the training inputs."""
        self._step.stop()
        self._training.forget_run()
        self._tap.forget_model()

    @property
    def state_key(self) -> str:
        """The key of this callback's state in a checkpoint."""
        return f"OutlierScoring[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        """Return the detector, with its rate, its pooling and a fingerprint of its weights.

        The state also has any features that were seen in training since the last fit.
        """
        return {
            "format": _stored.FORMAT,
            "detector": self.detector.state_dict(),
            "false_alarm_rate": self.detector.false_alarm_rate,
            "pooling": self._tap.state(),
            "weights": self._fitted_weights.state(self.detector),
            "sample": [tuple(part) for part in self._training.seen.parts],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over a state that ``state_dict`` gave, in this release or an earlier one."""
        stored = _stored.migrated(state_dict)
        if self.refit or not self.detector.fitted:
            self._load_detector(stored["detector"])
            rate = stored["false_alarm_rate"]
            if rate is not None and self.detector.false_alarm_rate == self._unchosen_rate:
                self.detector.false_alarm_rate = rate
                self._unchosen_rate = rate
            self._tap = self._tap.fresh()
            if self.detector.fitted:
                self._tap = self._tap.with_state(stored["pooling"])
                self._warn_of_other_features(stored["pooling"])
            self._fitted_weights.load_state(stored["weights"], self.detector)
        self._training.end_epoch()
        self._has_trained = self.refit and bool(stored["sample"])
        # If every rank loads these rows, they still count once, as all repeated rows do.
        self._training.seen.parts = [Rows(*part) for part in moved(stored["sample"], "cpu")]

    def _warn_of_other_features(self, pooling: dict[str, Any]) -> None:
        """Functions cannot be compared, and old states do not say what they were fitted to."""
        is_named = pooling["layers"] and pooling["pool"] and self._tap.names
        if is_named and not callable(self._tap.pool) and not self._tap.has_options_of(pooling):
            warnings.warn(
                f"The stored {self.name} detector was fitted to the features of "
                f"{pooling['layers']} with pool={pooling['pool']!r}, but this callback takes "
                f"{self._tap.names} with pool={self._tap.pool!r}. Build it with the stored "
                "options, or fit it again.",
                stacklevel=1,
            )
