"""Outlier scoring beside MinCovDet, Ledoit-Wolf and IsolationForest, at default settings."""

import argparse
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path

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
    columns = ["Gaussian", "t(3)", "t(3), calibrated on 2000"]
    header(
        "New clean rows flagged at a nominal 1%: mean (range) of 30 fits",
        ["fit", "outliers", *columns],
    )
    rng = np.random.default_rng(0)
    for (n, p), share in itertools.product([(2000, 32), (300, 60), (300, 512)], (0, 0.1)):
        rates = []
        for spectrum in list(SPECTRA) * 10:
            colour, white = gaussian(spectrum, p, rng), clustered(n, p, share, rng)
            fresh = rng.standard_normal((12_000, p))
            normal = ts.OutlierDetector().fit(colour(white)).predict(colour(fresh))
            white[round(share * n) :] /= np.sqrt(rng.chisquare(3, (n - round(share * n), 1)) / 3)
            detector = ts.OutlierDetector().fit(colour(white))
            held_out, heavy = np.split(
                colour(fresh / np.sqrt(rng.chisquare(3, (12_000, 1)) / 3)), [2000]
            )
            flags = normal, detector.predict(heavy), detector.calibrate(held_out).predict(heavy)
            rates.append([100 * flagged.double().mean().item() for flagged in flags])
        cells = (
            f"{np.mean(r):.2f}% ({min(r):.2f} to {max(r):.2f})" for r in zip(*rates, strict=True)
        )
        row(f"{n} x {p}", f"{share:.0%}", *cells)


def adbench(args: argparse.Namespace) -> None:
    if args.adbench is None:
        print("\nADBench is skipped: pass --adbench FOLDER.")
        return
    header("ADBench: AUC", ["set", *SCORERS])
    groups: dict[str, list[list[float]]] = {"tables": [], "embeddings": []}
    for path in sorted(args.adbench.glob("*.npz")):
        with np.load(path) as data:
            order = np.random.default_rng(0).permutation(len(data["X"]))[:10_000]
            x, labels = data["X"][order], data["y"][order]
        table, wide = path.name[0].isdigit(), x.shape[1] >= 512
        results = []
        for name, score in SCORERS.items():
            seen = scale(x) if table and name in ("MinCovDet", "Ledoit-Wolf") else x
            results.append(
                np.nan if wide and name == "MinCovDet" else roc_auc_score(labels, score(seen))
            )
        row(path.stem, *(f"{auc:.3f}" for auc in results))
        if not (table and wide):
            groups["tables" if table else "embeddings"].append(results)
    for name, results in groups.items():
        row(f"mean of {len(results)} {name}", *(f"{auc:.4f}" for auc in np.mean(results, 0)))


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
    parts = {part.__name__: part for part in (clusters, correlations, false_alarms, adbench, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--adbench", type=Path, help="a folder of ADBench .npz files")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    threadpool_limits(1, "blas")  # competing pools slow MinCovDet; torch has its own
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
