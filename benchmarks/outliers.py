"""Outlier scoring beside MinCovDet, Ledoit-Wolf and IsolationForest, at default settings."""

import argparse
import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.covariance import LedoitWolf, MinCovDet
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_info, threadpool_limits

import torchscatter as ts

from .timing import header, race, row

SCORERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "torchscatter": lambda x: ts.OutlierDetector().fit(x)(x).numpy(),
    "MinCovDet": lambda x: MinCovDet(random_state=0).fit(x).mahalanobis(x),
    "Ledoit-Wolf": lambda x: LedoitWolf().fit(x).mahalanobis(x),
    "IsolationForest": lambda x: -IsolationForest(random_state=0).fit(x).score_samples(x),
}
SPECTRA: dict[str, Callable[[int], np.ndarray]] = {
    "flat": np.ones,
    "spiked": lambda p: np.where(np.arange(p) < 3, 50.0, 1.0),
    "power law": lambda p: np.arange(1, p + 1) ** -1.5,
}
BODIES: dict[str, Callable[[np.random.Generator, int, int], np.ndarray]] = {
    "Gaussian": lambda rng, n, p: rng.standard_normal((n, p)),
    "t(3)": lambda rng, n, p: rng.standard_normal((n, p)) / np.sqrt(rng.chisquare(3, (n, 1)) / 3),
    "lognormal": lambda rng, n, p: rng.lognormal(size=(n, p)),
}
# The columns to use, and the outliers that Rousseeuw and Leroy (1987) name, counted from 1.
CLASSIC = {
    "hbk": (3, range(1, 15)),
    "starsCYG": (2, (7, 11, 20, 30, 34)),
    "stackloss": (3, (1, 2, 3, 21)),
    "wood": (5, (4, 6, 8, 19)),
}


def gaussian(spectrum: str, p: int, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """The map from white rows to randomly rotated and shifted ones."""
    root = np.sqrt(SPECTRA[spectrum](p))[:, None] * np.linalg.qr(rng.standard_normal((p, p)))[0]
    shift = 10 * rng.standard_normal(p)
    return lambda white: white @ root + shift


def clustered(n: int, p: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """White rows, the first of which form a cluster at ten times the mean squared distance."""
    white, m = rng.standard_normal((n, p)), round(share * n)
    centre = rng.standard_normal(p)
    white[:m] = centre * np.sqrt(10 * p / (centre @ centre)) + 0.1 * white[:m]
    return white


def with_cluster(body: str, n: int, p: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """The first rows form a cluster, three times as far out as 99% of the body."""
    x, axis = BODIES[body](rng, n, p), rng.standard_normal(p)
    middle = np.median(x, 0)
    reach = 3 * np.quantile(np.linalg.norm(x - middle, axis=1), 0.99)
    x[:count] = middle + reach * axis / np.linalg.norm(axis) + rng.normal(0, 0.1, (count, p))
    return x


def aucs(x: np.ndarray, labels: np.ndarray) -> list[float]:
    return [roc_auc_score(labels, score(x)) for score in SCORERS.values()]


def clusters(_: argparse.Namespace) -> None:
    header(
        "One cluster of 5%, 10% or 20% in 2000 rows, p = 16 to 128: mean (worst) AUC",
        ["spectrum", *SCORERS],
    )
    rng = np.random.default_rng(0)
    for spectrum in SPECTRA:
        results = [
            aucs(
                gaussian(spectrum, p, rng)(clustered(2000, p, share, rng)),
                np.arange(2000) < share * 2000,
            )
            for p, share in itertools.product((16, 32, 64, 128), (0.05, 0.1, 0.2))
        ]
        row(spectrum, *(f"{np.mean(a):.3f} ({min(a):.3f})" for a in zip(*results, strict=True)))


def correlations(_: argparse.Namespace) -> None:
    header("10% outliers of ordinary length, 2000 x 32, power law: AUC", ["outliers", *SCORERS])
    rng = np.random.default_rng(0)
    for name, directions in (("scattered", 200), ("one cluster", 1)):
        x = gaussian("power law", 32, rng)(rng.standard_normal((2000, 32)))
        centre, odd = (
            x.mean(0),
            rng.standard_normal((directions, 32)) + 0.02 * rng.standard_normal((200, 32)),
        )
        lengths = np.linalg.norm(x[:directions] - centre, axis=1, keepdims=True)
        x[:200] = centre + odd * lengths / np.linalg.norm(odd, axis=1, keepdims=True)
        row(name, *(f"{auc:.3f}" for auc in aucs(x, np.arange(2000) < 200)))


def false_alarms(_: argparse.Namespace) -> None:
    header(
        "Flags at a nominal 1%, mean of 30 fits: new clean rows (and the rows of a far cluster)",
        ["fit", "cluster", *BODIES],
    )
    rng = np.random.default_rng(0)
    sizes = [(50, 10), (100, 2), (160, 32), (300, 60), (2000, 8), (2000, 32), (300, 512)]
    for (n, p), share in itertools.product(sizes, (0, 0.05, 0.1, 0.2)):
        cells = []
        for body in BODIES:
            rates = [_flag_rates(body, n, p, share, s, rng) for s in list(SPECTRA) * 10]
            clean, found = 100 * np.mean(rates, 0)
            cells.append(f"{clean:.1f}%" + (f" ({found:.0f}%)" if share else ""))
        row(f"{n} x {p}", f"{share:.0%}", *cells)


def _flag_rates(
    body: str, n: int, p: int, share: float, spectrum: str, rng: np.random.Generator
) -> tuple[float, float]:
    colour = gaussian(spectrum, p, rng)
    x, fresh = np.split(colour(with_cluster(body, n + 4000, p, round(share * n), rng)), [n])
    detector = ts.OutlierDetector().fit(x)
    return _share(detector.predict(fresh)), _share(detector.predict(x[: round(share * n)]))


def _share(flags: Any) -> float:
    return float(np.asarray(flags).sum() / max(1, len(flags)))


def _real_sets(folder: Path) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """The name, the kind, and up to 10,000 shuffled rows with their labels."""
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as data:
            order = np.random.default_rng(0).permutation(len(data["X"]))[:10_000]
            x, labels = data["X"][order], data["y"][order] == 1
        kind = "MVTec" if path.name.startswith("MVTec") else "CIFAR-10 and SVHN"
        if path.name[0].isdigit():
            kind = "tables" if x.shape[1] < 512 else "wide tables"
        yield path.stem, kind, x, labels


def adbench(args: argparse.Namespace) -> None:
    header("ADBench: AUC", ["set", *SCORERS])
    groups = defaultdict(list)
    for title, kind, x, labels in _real_sets(args.adbench):
        results = []
        for name, score in SCORERS.items():
            seen = scale(x) if "tables" in kind and name in ("MinCovDet", "Ledoit-Wolf") else x
            skipped = x.shape[1] >= 512 and name == "MinCovDet"
            results.append(np.nan if skipped else roc_auc_score(labels, score(seen)))
        row(title, *(f"{auc:.3f}" for auc in results))
        groups[kind].append(results)
    for kind, found in groups.items():
        row(f"mean of {len(found)}: {kind}", *(f"{auc:.4f}" for auc in np.mean(found, 0)))


def real_alarms(args: argparse.Namespace) -> None:
    """Fit 60% of at most 4000 rows, outliers and all, and flag the rest. Five shuffles."""
    columns = ["false alarms", "recall", "best recall at 1%", "worst false alarms"]
    header("ADBench: unseen rows flagged at a nominal 1%, in %", ["set", *columns])
    groups = defaultdict(list)
    for title, kind, x, labels in _real_sets(args.adbench):
        rates = []
        for seed in range(5):
            order = np.random.default_rng(seed).permutation(len(x))[:4000]
            fitted, rest = np.split(order, [int(0.6 * len(order))])
            detector, odd = ts.OutlierDetector().fit(x[fitted]), labels[rest]
            flags, scores = detector.predict(x[rest]).numpy(), detector(x[rest]).numpy()
            best = scores[odd] > np.quantile(scores[~odd], 0.99)
            rates.append([100 * _share(f) for f in (flags[~odd], flags[odd], best)])
        groups[kind].append([*np.mean(rates, 0), np.max(rates, 0)[0]])
        row(title, *groups[kind][-1])
    for kind, found in groups.items():
        row(f"mean of {len(found)}: {kind}", *np.mean(found, 0)[:3], np.max(found, 0)[3])


def missing(args: argparse.Namespace) -> None:
    header("ADBench tables without 10% of their cells: AUC", ["set", "ignore", "median filling"])
    results = []
    for title, kind, x, labels in _real_sets(args.adbench):
        if kind == "tables":
            x = np.where(np.random.default_rng(0).random(x.shape) < 0.1, np.nan, x)
            filled, seen = np.where(np.isnan(x), np.nanmedian(x, 0), x), ~np.isnan(x).all(1)
            scores = [ts.OutlierDetector(missing="ignore").fit(t)(t)[seen] for t in (x, filled)]
            results.append([roc_auc_score(labels[seen], s) for s in scores])
            row(title, *results[-1])
    row("mean", *(f"{auc:.4f}" for auc in np.mean(results, 0)))


def classic(args: argparse.Namespace) -> None:
    header("Small tables", ["table", "known outliers", "flagged", "others flagged", "AUC"])
    for name, (width, known) in CLASSIC.items():
        x = np.genfromtxt(args.classic / f"{name}.csv", delimiter=",")[1:, 1 : 1 + width]
        detector, odd = ts.OutlierDetector().fit(x), np.isin(np.arange(len(x)) + 1, known)
        flags = detector.predict(x).numpy()
        row(name, len(known), flags[odd].sum(), flags[~odd].sum(), roc_auc_score(odd, detector(x)))


def speed(_: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    x = gaussian("power law", 64, rng)(clustered(10_000, 64, 0.1, rng))
    full = max(pool["num_threads"] for pool in threadpool_info())
    rivals = {
        "ours": lambda: ts.OutlierDetector().fit(x),
        "one thread": lambda: MinCovDet(random_state=0).fit(x),
        "all": threadpool_limits.wrap(full, "blas")(lambda: MinCovDet(random_state=0).fit(x)),
    }
    ours, *theirs = race(rivals, 1).values()
    header("Fitting 10,000 x 64, s", ["torchscatter", "MinCovDet", "speed-up"])
    row(ours, min(theirs), min(theirs) / ours)


def main() -> None:
    folders = dict.fromkeys(["adbench", "real_alarms", "missing"], "adbench") | {
        "classic": "classic"
    }
    tables = clusters, correlations, false_alarms, adbench, real_alarms, classic, speed
    parts = {part.__name__: part for part in (*tables, missing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--adbench", type=Path, help="a folder of ADBench .npz files")
    parser.add_argument("--classic", type=Path, help="a folder of Rdatasets .csv files")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    threadpool_limits(1, "blas")  # competing pools slow MinCovDet; torch has its own
    for name in args.only:
        if name in folders and getattr(args, folders[name]) is None:
            print(f"\n{name} is skipped: pass --{folders[name]} FOLDER.")
        else:
            parts[name](args)


if __name__ == "__main__":
    main()
