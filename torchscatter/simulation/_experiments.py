"""The paper's three kinds of experiment, each on one setting and batched over trials."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import _options
from .. import functional as estimators
from .._estimate import ScatterEstimate
from .._solve.diagnosis import ConvergenceWarning
from ._data import Device, Setting, covariance, draw, seed_for

_ALPHAS = tuple(k / 20 for k in range(21))
_TRIALS_AT_ONCE = 250
_TOLERANCE = {torch.float64: 1e-6, torch.float32: None}
Fits = Iterator[tuple[str, float | None, ScatterEstimate]]


@dataclass(frozen=True)
class Result:
    """One estimator's figure on one setting.

    Attributes:
        estimator: Its name.
        alpha: The shrinkage, if it was fixed by a sweep.
        value: The RMSE, or for ``rank_outliers`` a share.
        standard_error: Of ``value``, over the trials; 0 if there is only one.
        unconverged: How many fits did not converge. They count in ``value`` as they are.
    """

    estimator: str
    alpha: float | None
    value: float
    standard_error: float
    unconverged: int


def compare_estimators(
    setting: Setting,
    *,
    trials: int = 1000,
    seed: int = 0,
    device: Device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> list[Result]:
    """The RMSE of each estimator, with shrinkage chosen from the data.

    The RMSE is the root of the mean squared Frobenius error, both matrices at trace ``p``.
    The estimators are ``"SCM"``, ``"Tyler"``, ``"LNSMI"``, ``"LNSMI (sign pilot)"``,
    ``"SSCM"``, ``"proposed"`` and ``"identity"``. All know that the mean is zero.
    """

    def fits(x: Tensor, generator: torch.Generator) -> Fits:
        for name, _, est in _unshrunk(x):
            yield name, None, est
            if label := {"Tyler": "LNSMI", "SSCM": "LNSMI (sign pilot)"}.get(name):
                yield label, None, _lnsmi(x, estimators.lnsmi_shrinkage(est.scatter, setting.n))
        yield "proposed", None, _proposed(x, "auto", generator)

    truth = covariance(setting, seed=seed)
    distance = (truth - torch.eye(setting.p, device="cpu")).norm().item()
    results = _rmse(fits, setting, trials, seed, device, dtype)
    return [*results, Result("identity", None, distance, 0.0, 0)]


def sweep_alpha(
    setting: Setting,
    alphas: Sequence[float] = _ALPHAS,
    *,
    trials: int = 1000,
    seed: int = 0,
    device: Device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> list[Result]:
    """The RMSE of LNSMI and the proposed estimator at each ``alpha``, and of the unshrunk."""

    def fits(x: Tensor, _: torch.Generator) -> Fits:
        yield from _unshrunk(x)
        for alpha in alphas:
            yield "LNSMI", alpha, _lnsmi(x, alpha)
            yield "proposed", alpha, _proposed(x, alpha)

    return _rmse(fits, setting, trials, seed, device, dtype)


def rank_outliers(
    setting: Setting,
    *,
    trials: int = 1000,
    seed: int = 0,
    device: Device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> list[Result]:
    """The share of the ``m`` outliers among the ``m`` largest Mahalanobis distances."""
    m = setting.outliers
    if m == 0:
        raise ValueError("The setting has no outliers to rank. Raise xi.")

    def fits(x: Tensor, generator: torch.Generator) -> Fits:
        yield "Tyler", None, estimators.tyler(x, center=None, tol=_TOLERANCE[x.dtype])
        yield "proposed", None, _proposed(x, "auto", generator)

    def found(x: Tensor, est: ScatterEstimate) -> Tensor:
        return (estimators.mahalanobis(x, est).topk(m).indices >= setting.n - m).sum(-1) / m

    return _average(fits, found, setting, trials, seed, device, dtype)


def _unshrunk(x: Tensor) -> Fits:
    yield "SCM", None, estimators.sample_covariance(x, center=None)
    yield "Tyler", None, estimators.tyler(x, center=None, tol=_TOLERANCE[x.dtype])
    yield "SSCM", None, estimators.spatial_sign_covariance(x, center=None)


def _lnsmi(x: Tensor, shrinkage: Tensor | float) -> ScatterEstimate:
    return estimators.lnsmi(x, shrinkage=shrinkage, center=None, tol=_TOLERANCE[x.dtype])


def _proposed(
    x: Tensor, alpha: float | str, generator: torch.Generator | None = None
) -> ScatterEstimate:
    tol = _TOLERANCE[x.dtype]
    return estimators.robust_scatter(
        x, alpha=alpha, center=None, ridge=0, tol=tol, generator=generator
    )


def _rmse(
    fits: Callable[[Tensor, torch.Generator], Fits],
    setting: Setting,
    trials: int,
    seed: int,
    device: Device,
    dtype: torch.dtype,
) -> list[Result]:
    truth = covariance(setting, seed=seed, device=device, dtype=dtype)

    def squared_error(_: Tensor, est: ScatterEstimate) -> Tensor:
        return (est.scatter - truth).square().sum((1, 2))

    results = []
    for mean in _average(fits, squared_error, setting, trials, seed, device, dtype):
        root = math.sqrt(mean.value)
        error = mean.standard_error / (2 * root) if root else 0.0  # the delta method
        results.append(Result(mean.estimator, mean.alpha, root, error, mean.unconverged))
    return results


def _average(
    fits: Callable[[Tensor, torch.Generator], Fits],
    measure: Callable[[Tensor, ScatterEstimate], Tensor],
    setting: Setting,
    trials: int,
    seed: int,
    device: Device,
    dtype: torch.dtype,
) -> list[Result]:
    _options.choice("dtype", dtype, tuple(_TOLERANCE))
    values: dict[tuple[str, float | None], list[Tensor]] = defaultdict(list)
    unconverged: dict[tuple[str, float | None], int] = defaultdict(int)
    for first in range(0, _options.count("trials", trials), _TRIALS_AT_ONCE):
        part = range(first, min(trials, first + _TRIALS_AT_ONCE))
        x = draw(setting, trials=part, seed=seed, device=device, dtype=dtype)
        generator = torch.Generator().manual_seed(seed_for("bootstrap", seed, setting, first))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # they are counted
            for name, alpha, est in fits(x, generator):
                values[name, alpha].append(measure(x, est).double())
                unconverged[name, alpha] += int((~est.converged).sum())

    results = []
    for key, parts in values.items():
        pooled = torch.cat(parts)
        error = pooled.std().item() / math.sqrt(trials) if trials > 1 else 0.0
        results.append(Result(*key, pooled.mean().item(), error, unconverged[key]))
    return results
