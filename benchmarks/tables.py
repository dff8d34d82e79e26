"""The detector on tables: wrong labels beside cleanlab, categories, and a bad cell at any width."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from cleanlab.rank import get_label_quality_scores
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict
from sklearn.preprocessing import scale

import torchscatter as ts

from .timing import header, row

LABELLED = {"Default": "default", "College": "Private", "attrition": "Attrition", "olive": "area"}
Generator = np.random.Generator


def one_hot(rng: Generator, n: int, weights: np.ndarray) -> np.ndarray:
    return np.eye(len(weights))[rng.choice(len(weights), n, p=weights / weights.sum())]


CATEGORIES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "5 uneven levels": lambda rng, n: one_hot(rng, n, np.array([50, 25, 15, 7, 3])),
    "20 uneven levels": lambda rng, n: one_hot(rng, n, 1 / np.arange(1, 21)),
    "6 flags of 2%": lambda rng, n: rng.random((n, 6)) < 0.02,
    "30 ReLU units": lambda rng, n: (rng.normal(size=(n, 30)) - np.linspace(0, 3.3, 30)).clip(0),
}


def flagged(detector: ts.OutlierDetector, x: np.ndarray) -> float:
    return 100 * detector.predict(x).double().mean().item()


def labels(folder: Path) -> None:
    header("5% wrong labels: mean average precision of 5 draws", ["table", "audit", "cleanlab"])
    for name, column in LABELLED.items():
        frame = pd.read_csv(folder / f"{name}.csv", index_col=0)[:4000]
        x = frame.select_dtypes("number").to_numpy(float)
        truth, names = pd.factorize(frame[column])
        results = []
        for rng in map(np.random.default_rng, range(5)):
            wrong = rng.random(len(x)) < 0.05
            others = (truth + rng.integers(1, len(names), len(x))) % len(names)
            given = np.where(wrong, others, truth)
            model = LogisticRegression(max_iter=1000)
            chances = cross_val_predict(model, scale(x), given, cv=5, method="predict_proba")
            rivals = (
                ts.audit(x, classes=given).label_scores,
                -get_label_quality_scores(given, chances),
            )
            results.append([average_precision_score(wrong, scores) for scores in rivals])
        row(name, *np.mean(results, 0).tolist())


def categories() -> None:
    variants = {"plain": {}, "missing": {"missing": "ignore"}, "classes": {}, "modes": {"modes": 3}}
    header("False alarms at 1%, and finds of a cell 7 deviations out, in %", ["columns", *variants])
    classes = np.arange(6000) % 3
    for name, draw in CATEGORIES.items():
        cells = []
        for variant, options in variants.items():
            rates = []
            for rng in map(np.random.default_rng, range(3)):
                x = np.c_[rng.normal(size=(6000, 4)), draw(rng, 6000)]
                given = None
                if variant == "classes":
                    x[:, 1] += 4 * classes
                    given = classes[:2000]
                if variant == "missing":
                    x[0, 3] = np.nan
                detector = ts.OutlierDetector(**options).fit(x[:2000], classes=given)
                bad = np.c_[np.full(4000, 7), x[2000:, 1:]]
                rates.append([flagged(detector, x[2000:]), flagged(detector, bad)])
            cells.append("{:.1f} / {:.0f}".format(*np.mean(rates, 0)))
        row(name, *cells)


def widths() -> None:
    columns = ["columns", "model", "false alarms", "off by 1", "off by 0.5", "off by 0.3"]
    header("One bad cell in 3 classes of 60 factors, with noise of 0.02: flags in %", columns)
    rng = np.random.default_rng(0)
    classes = np.arange(4000) % 3
    for width in (127, 128, 512):
        factors = rng.normal(size=(4000, 60)) + 2 * rng.normal(size=(3, 60))[classes]
        x = factors @ rng.normal(size=(60, width)) / 60**0.5 + rng.normal(0, 0.02, (4000, width))
        detector = ts.OutlierDetector().fit(x[:3000], classes=classes[:3000])
        rates = [flagged(detector, x[3000:] + size * np.eye(width)[5]) for size in (0, 1, 0.5, 0.3)]
        row(width, detector.fitted_model, *rates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--labelled", type=Path, help="a folder of Rdatasets .csv files")
    folder = parser.parse_args().labelled
    if folder is None:
        print("Wrong labels are skipped: pass --labelled FOLDER.")
    else:
        labels(folder)
    categories()
    widths()


if __name__ == "__main__":
    main()
