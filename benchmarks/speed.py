"""Speed and memory beside statsmodels, pyRiemann, IterNorm and nn.Linear."""

import argparse
import functools
import statistics
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import torchscatter as ts
from examples.normalisers import PlainWhitening
from torchscatter._kernels import backend

from . import peers
from .features import cnn_features
from .timing import alone, cost, header, race, row

GRID = [
    (100, 50, False),
    (256, 64, False),
    (4096, 128, False),
    (100_000, 64, False),
    (2048, 512, False),
    (256, 64, True),
    (4096, 128, True),
]
LAYER_GRID = [(256, 64), (4096, 64), (32_768, 64), (4096, 256)]
LAYER_ROUNDS = 7  # Short calls feel every change in the machine's load.


def by_torch(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` as on a machine without the compiled kernels."""

    def call(*args: Any, **named: Any) -> Any:
        kernels = backend.EXTENSION
        backend.EXTENSION = None
        try:
            return function(*args, **named)
        finally:
            backend.EXTENSION = kernels

    return call


def means(*columns: Iterable[float]) -> None:
    print("\nGeometric mean speed-ups:", *(f"{statistics.geometric_mean(c):.2f}" for c in columns))


def label(n: int, p: int, cluster: bool = False) -> str:
    return f"{n:,} x {p}" + (", cluster" if cluster else "")


def forward(args: argparse.Namespace) -> None:
    columns = ["torchscatter", "statsmodels", "pyRiemann", "speed-up", "by the torch route"]
    header("Forward, float64, ms", ["case", *columns])
    speed_ups = {}
    without_kernels = []
    for case in GRID:
        array = peers.sample(*case)
        x = torch.from_numpy(array)
        truth = peers.reference(array)
        rivals = {
            "ours": peers.tuned(peers.ours, x, truth),
            "torch": peers.tuned(by_torch(peers.ours), x, truth),
            "statsmodels": peers.at_their_best(peers.tuned(peers.statsmodels, array, truth)),
            "pyriemann arrays": peers.at_their_best(peers.tuned(peers.pyriemann, array, truth)),
            "pyriemann tensors": peers.tuned(peers.pyriemann, x, truth),
        }
        ms = {name: 1e3 * seconds for name, seconds in race(rivals).items()}
        riemann = min(ms["pyriemann arrays"], ms["pyriemann tensors"])
        gain = min(riemann, ms["statsmodels"]) / ms["ours"]
        speed_ups[label(*case)] = gain
        without_kernels.append(gain * ms["ours"] / ms["torch"])
        row(label(*case), ms["ours"], ms["statsmodels"], riemann, gain, without_kernels[-1])
    means(speed_ups.values(), without_kernels)

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(speed_ups), list(speed_ups.values())), fmt=" %.1f")
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    axes.set(xlabel="times faster than the faster of statsmodels and pyRiemann", xmargin=0.08)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "speed.png", dpi=110)


def batch(_: argparse.Namespace) -> None:
    arrays = np.stack([peers.sample(100, 50, seed=seed) for seed in range(1000)])
    truth = np.stack([peers.reference(x) for x in arrays])

    def looped(fit: peers.Fit) -> Callable[[], object]:
        return peers.tuned(lambda xs, tol: np.stack([fit(x, tol) for x in xs]), arrays, truth)

    x = torch.from_numpy(arrays)
    rivals = {
        "ours": peers.tuned(peers.ours, x, truth),
        "torch": peers.tuned(by_torch(peers.ours), x, truth),
    }
    rivals |= {
        "statsmodels": peers.at_their_best(looped(peers.statsmodels)),
        "pyRiemann": looped(peers.pyriemann),
    }
    ours, reference, *theirs = race(rivals, 3).values()
    columns = ["torchscatter", "statsmodels", "pyRiemann", "speed-up", "by the torch route"]
    header("1000 fits of 100 x 50, s", columns)
    row(ours, *theirs, min(theirs) / ours, min(theirs) / reference)


def backward(_: argparse.Namespace) -> None:
    """Here it is the gradient that is tuned to the true error."""
    columns = [
        "case",
        "torchscatter",
        "pyRiemann",
        "speed-up",
        "by the torch route",
        "kept / input",
    ]
    header("Forward and backward, float64, ms", columns)
    speed_ups = []
    for case in GRID:
        x = torch.from_numpy(peers.sample(*case))
        probe = torch.from_numpy(np.random.default_rng(0).standard_normal((case[1], case[1])))
        truth = _gradient(peers.pyriemann, x, 1e-11, probe)
        fits = [functools.partial(_gradient, f, probe=probe) for f in (peers.ours, peers.pyriemann)]
        rivals = {
            str(k): peers.tuned(f, x, truth) for k, f in enumerate([*fits, by_torch(fits[0])])
        }
        ours, theirs, reference = (1e3 * seconds for seconds in race(rivals, 5).values())
        speed_ups.append((theirs / ours, theirs / reference))
        row(label(*case), ours, theirs, *speed_ups[-1], _kept(x) / x.nbytes)
    means(*zip(*speed_ups, strict=True))


def _gradient(fit: peers.Fit, x: torch.Tensor, tol: float, probe: torch.Tensor) -> torch.Tensor:
    x = x.detach().requires_grad_()
    return torch.autograd.grad(fit(x, tol), x, probe)[0]


def _kept(x: torch.Tensor) -> int:
    """The bytes that autograd holds after a fit with default settings."""
    storages = {}

    def record(tensor: torch.Tensor) -> torch.Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
        ts.robust_scatter(x.detach().requires_grad_())
    return sum(storage.nbytes() for storage in storages.values())


def _layer_cases() -> Iterator[tuple[str, torch.Tensor, int | None]]:
    """A title, an input and a group size."""
    for n, p in LAYER_GRID:
        yield label(n, p), torch.from_numpy(peers.sample(n, p)).float(), None
    for channels in (8, 32, 64):
        for k, x in enumerate(cnn_features(channels)):
            yield f"convolution {k + 1}, {channels} channels", x, None
            if channels > 16:
                yield f"convolution {k + 1}, {channels} channels in 16s", x, 16


def layer(args: argparse.Namespace) -> None:
    columns = ["batch", "IterNorm, ms", "default", "torch route"]
    if args.device != "cpu":
        columns.append("steps=6")
    header(f"A training step on {args.device}, float32: time over IterNorm's", columns)
    for title, rows, group_size in _layer_cases():
        x = rows.to(args.device).requires_grad_()
        p = x.shape[1]
        rivals = {
            "IterNorm": _step(PlainWhitening(p), x),
            "default": _step(ts.RobustScatter(p, group_size=group_size), x),
            "torch route": by_torch(_step(ts.RobustScatter(p, group_size=group_size), x)),
        }
        if args.device != "cpu":
            rivals["steps=6"] = _step(ts.RobustScatter(p, group_size=group_size, steps=6), x)
        iternorm, *ours = race(rivals, args.rounds).values()
        row(title, 1e3 * iternorm, *(seconds / iternorm for seconds in ours))


def growth(args: argparse.Namespace) -> None:
    columns = ["layer", "50,000 rows, ms", "500,000 rows, ms", "ratio"]
    header("A training step on 32 features, float32", columns)
    large = torch.from_numpy(peers.sample(500_000, 32)).float()
    for name, make in {"IterNorm": PlainWhitening, "default": ts.RobustScatter}.items():
        rivals = {str(n): _step(make(32), large[:n].requires_grad_()) for n in (50_000, 500_000)}
        few, many = race(rivals, args.rounds).values()
        row(name, 1e3 * few, 1e3 * many, many / few)


def _step(module: torch.nn.Module, x: torch.Tensor) -> Callable[[], None]:
    """A forward and backward pass, with a fixed random gradient of the output."""
    module.to(x.device)
    return functools.partial(_train, module, x, torch.randn_like(module(x)))


def _train(module: torch.nn.Module, x: torch.Tensor, probe: torch.Tensor) -> None:
    torch.autograd.grad(module(x), [x, *module.parameters()], probe)
    if x.is_cuda:
        torch.cuda.synchronize()


def reweighting(args: argparse.Namespace) -> None:
    columns = ["batch", "a layer that scores, over one that whitens", "reweight, over a plain fit"]
    header("Time with reweighting, float32", columns)
    for n, p in LAYER_GRID:
        x = torch.from_numpy(peers.sample(n, p)).float()
        tracked = x.clone().requires_grad_()
        rivals = {
            "score": _step(ts.RobustScatter(p, "mahalanobis"), tracked),
            "whiten": _step(ts.RobustScatter(p), tracked),
            "reweight": functools.partial(ts.robust_scatter, x, reweight=True),
            "plain": functools.partial(ts.robust_scatter, x),
        }
        score, whiten, reweight, plain = race(rivals, args.rounds).values()
        row(label(n, p), score / whiten, reweight / plain)


def inference(args: argparse.Namespace) -> None:
    columns = ["batch", "nn.Linear, ms", "clip=None", "default", "torch route"]
    header("Eval, float32: time over nn.Linear's", columns)
    for n, p in LAYER_GRID:
        x = torch.from_numpy(peers.sample(n, p)).float()
        default = ts.RobustScatter(p).fit(x).eval()
        rivals = {
            "linear": functools.partial(torch.nn.Linear(p, p), x),
            "clip=None": functools.partial(ts.RobustScatter(p, clip=None).fit(x).eval(), x),
            "default": functools.partial(default, x),
            "torch route": functools.partial(ts.use_backend("torch")(default), x),
        }
        with torch.no_grad():
            linear, *ours = race(rivals, args.rounds).values()
        row(label(n, p), 1e3 * linear, *(seconds / linear for seconds in ours))


def scaling(_: argparse.Namespace) -> None:
    large = torch.from_numpy(peers.sample(1_000_000, 64))
    small = large[:100_000]
    header(
        "1,000,000 x 64 against 100,000 x 64, float64",
        ["settings", "s", "s", "ratio", "peak extra / input"],
    )
    for name, fit in {
        "Tyler": functools.partial(peers.ours, tol=1e-6),
        "default": ts.robust_scatter,
        "default, torch route": _by_torch_default,
    }.items():
        times = race(
            {"large": functools.partial(fit, large), "small": functools.partial(fit, small)}, 5
        )
        peak = alone(_peak_memory, fit)
        row(name, *times.values(), times["large"] / times["small"], peak)


def _by_torch_default(x: torch.Tensor) -> object:
    return by_torch(ts.robust_scatter)(x)


def _peak_memory(fit: Callable[[torch.Tensor], object]) -> float:
    x = torch.empty(1_000_000, 64, dtype=torch.float64).normal_()
    fit(x[:1000])
    return cost(lambda: fit(x))[1] / x.nbytes


def main() -> None:
    tables = forward, batch, backward, layer, growth, reweighting, inference, scaling
    parts = {part.__name__: part for part in tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--out", type=Path, default=Path("out"), help="where the plot goes")
    parser.add_argument("--device", default="cpu", help="for the layer")
    parser.add_argument("--rounds", type=int, default=LAYER_ROUNDS, help="for the layer")
    args = parser.parse_args()
    print(f"torch {torch.__version__}, numpy {np.__version__}, {torch.get_num_threads()} threads")
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
