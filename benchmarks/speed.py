"""Speed and memory beside statsmodels, pyRiemann, IterNorm and nn.Linear."""

import argparse
import functools
import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torchscatter as ts
from examples.normalisers import PlainWhitening

from . import peers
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
LAYER_ROUNDS = 31  # short calls feel every change in the machine's load


def label(n: int, p: int, cluster: bool = False) -> str:
    return f"{n:,} x {p}" + (", cluster" if cluster else "")


def forward(out: Path) -> None:
    columns = ["torchscatter", "statsmodels", "pyRiemann", "speed-up", "over plain", "steps"]
    header("Forward, float64, ms", ["case", *columns, "share of matmul rate"])
    speed_ups = {}
    for case in GRID:
        array = peers.sample(*case)
        x, truth, square = (
            torch.from_numpy(array),
            peers.reference(array),
            torch.rand(1024, 1024).double(),
        )
        rivals = {
            "ours": peers.tuned(peers.ours, x, truth),
            "plain": peers.tuned(peers.plain, x, truth),
            "statsmodels": peers.at_their_best(peers.tuned(peers.statsmodels, array, truth)),
            "pyriemann arrays": peers.at_their_best(peers.tuned(peers.pyriemann, array, truth)),
            "pyriemann tensors": peers.tuned(peers.pyriemann, x, truth),
            "matmul": functools.partial(torch.mm, square, square),
        }
        ms = {name: 1e3 * seconds for name, seconds in race(rivals).items()}
        riemann = min(ms["pyriemann arrays"], ms["pyriemann tensors"])
        speed_ups[label(*case)] = gain = min(riemann, ms["statsmodels"]) / ms["ours"]
        steps = int(
            ts.robust_scatter(x, alpha=0, center=None, ridge=0, tol=rivals["ours"].args[1]).n_iter
        )
        share = (2 * steps * x.numel() * x.shape[1] / ms["ours"]) / (1024**3 / ms["matmul"])
        row(
            label(*case),
            ms["ours"],
            ms["statsmodels"],
            riemann,
            gain,
            ms["plain"] / ms["ours"],
            steps,
            f"{share:.0%}",
        )
    print(f"\nGeometric mean speed-up: {statistics.geometric_mean(speed_ups.values()):.2f}")

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(speed_ups), list(speed_ups.values())), fmt=" %.1f")
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    axes.set(xlabel="times faster than the faster of statsmodels and pyRiemann", xmargin=0.08)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "speed.png", dpi=110)


def batch(_: Path) -> None:
    arrays = np.stack([peers.sample(100, 50, seed=seed) for seed in range(1000)])
    truth = np.stack([peers.reference(x) for x in arrays])

    def looped(fit: peers.Fit) -> Callable[[], object]:
        return peers.tuned(lambda xs, tol: np.stack([fit(x, tol) for x in xs]), arrays, truth)

    ours = peers.tuned(peers.ours, torch.from_numpy(arrays), truth)
    times = race({"ours": ours, "sm": looped(peers.statsmodels), "pr": looped(peers.pyriemann)}, 3)
    header("1000 fits of 100 x 50, s", ["torchscatter", "statsmodels", "pyRiemann", "speed-up"])
    row(*times.values(), min(times["sm"], times["pr"]) / times["ours"])


def backward(_: Path) -> None:
    """Here it is the gradient that is tuned to the true error."""
    columns = ["case", "torchscatter", "pyRiemann", "speed-up", "kept / input"]
    header("Forward and backward, float64, ms", columns)
    speed_ups = []
    for case in GRID:
        x = torch.from_numpy(peers.sample(*case))
        probe = torch.from_numpy(np.random.default_rng(0).standard_normal((case[1], case[1])))
        truth = _gradient(peers.pyriemann, x, 1e-11, probe)
        rivals = {
            fit.__name__: peers.tuned(functools.partial(_gradient, fit, probe=probe), x, truth)
            for fit in (peers.ours, peers.pyriemann)
        }
        ours, theirs = (1e3 * seconds for seconds in race(rivals, 5).values())
        speed_ups.append(theirs / ours)
        row(label(*case), ours, theirs, theirs / ours, _kept(x) / x.nbytes)
    print(f"\nGeometric mean speed-up: {statistics.geometric_mean(speed_ups):.2f}")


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


def layer(_: Path) -> None:
    columns = [
        "training step",
        "IterNorm",
        "ratio",
        "nn.Linear",
        "eval ratio, clip=None",
        "eval ratio",
    ]
    header("The layer, float32, ms", ["batch", *columns])
    for n, p in LAYER_GRID:
        x, probe = torch.from_numpy(peers.sample(n, p)).float().requires_grad_(), torch.randn(n, p)
        training = {"ours": ts.RobustScatter(p), "iternorm": PlainWhitening(p)}
        frozen = {
            "linear": torch.nn.Linear(p, p),
            "unclipped": ts.RobustScatter(p, clip=None).fit(x).eval(),
            "clipped": ts.RobustScatter(p).fit(x).eval(),
        }
        steps = {k: functools.partial(_train, m, x, probe) for k, m in training.items()}
        times = race(steps, LAYER_ROUNDS)
        with torch.no_grad():
            times |= race({k: functools.partial(m, x) for k, m in frozen.items()}, LAYER_ROUNDS)
        ours, iternorm, linear, unclipped, clipped = (1e3 * t for t in times.values())
        row(
            label(n, p),
            ours,
            iternorm,
            ours / iternorm,
            linear,
            unclipped / linear,
            clipped / linear,
        )


def _train(module: torch.nn.Module, x: torch.Tensor, probe: torch.Tensor) -> None:
    torch.autograd.grad(module(x), [x, *module.parameters()], probe)


def shortcuts(_: Path) -> None:
    header("General route over shortcut, float32", ["batch", "fit", "training step", "inference"])
    for n, p in LAYER_GRID:
        x, probe = torch.from_numpy(peers.sample(n, p)).float(), torch.randn(n, p)
        tracked, alphas = x.clone().requires_grad_(), (torch.tensor(0.3), 0.3)
        frozen = (ts.RobustScatter(p, center=c).fit(x).eval() for c in (torch.zeros(p), "median"))
        fits = [functools.partial(ts.robust_scatter, x, alpha=a) for a in alphas]
        steps = [
            functools.partial(_train, ts.RobustScatter(p, alpha=a), tracked, probe) for a in alphas
        ]
        gains = [_ratio(*fits), _ratio(*steps)]
        with torch.no_grad():
            gains.append(_ratio(*(functools.partial(module, x) for module in frozen)))
        row(label(n, p), *gains)


def _ratio(first: Callable[[], object], second: Callable[[], object]) -> float:
    times = race({"first": first, "second": second})
    return times["first"] / times["second"]


def scaling(_: Path) -> None:
    large = torch.from_numpy(peers.sample(1_000_000, 64))
    small = large[:100_000]
    header(
        "1,000,000 x 64 against 100,000 x 64, float64",
        ["settings", "s", "s", "ratio", "peak extra / input"],
    )
    for name, fit in {
        "Tyler": functools.partial(peers.ours, tol=1e-6),
        "default": ts.robust_scatter,
    }.items():
        times = race(
            {"large": functools.partial(fit, large), "small": functools.partial(fit, small)}, 5
        )
        peak = alone(_peak_memory, fit)
        row(name, *times.values(), times["large"] / times["small"], peak)


def _peak_memory(fit: Callable[[torch.Tensor], object]) -> float:
    x = torch.empty(1_000_000, 64, dtype=torch.float64).normal_()
    fit(x[:1000])
    return cost(lambda: fit(x))[1] / x.nbytes


def main() -> None:
    parts = {part.__name__: part for part in (forward, batch, backward, layer, shortcuts, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--out", type=Path, default=Path("out"), help="where the plot goes")
    args = parser.parse_args()
    print(f"torch {torch.__version__}, numpy {np.__version__}, {torch.get_num_threads()} threads")
    for name in args.only:
        parts[name](args.out)


if __name__ == "__main__":
    main()
