"""The audit's decisions beside cleanlab's: which rows to drop, and which labels are wrong."""

import argparse
import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from cleanlab import Datalab
from cleanlab.filter import find_label_issues
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from sklearn.model_selection import cross_val_predict
from torch import Tensor
from torch.nn.functional import normalize

import torchscatter as ts

from . import dirt
from .encoders import IMAGE_ENCODERS, TEXT_ENCODERS, features
from .timing import header, row
from .wrong_labels import noisy

DRAWS = 5
# How many images of each kind a dirty data set has. The wrong labels are on good images.
TRAIN = 1250
TEST = 230
DUPLICATES = 45
LEAKS = 30
GARBAGE = 42
WRONG_LABELS = 50
TABLES = {"Default": "default", "College": "Private", "attrition": "Attrition", "olive": "area"}
TABLE_ROWS = 4000


class DirtySet(NamedTuple):
    """Rows of the pool, with what was planted in them."""

    rows: Tensor
    labels: Tensor
    split: np.ndarray
    kinds: np.ndarray  # "good", "duplicate", "leak", "garbage" or "wrong label"


def moved(labels: np.ndarray, which: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The labels, of which those marked have gone to another class at random."""
    classes = labels.max() + 1
    others = (labels + generator.integers(1, classes, len(labels))) % classes
    return np.where(which, others, labels)


def dirty_set(pool: dirt.Pool, seed: int) -> DirtySet:
    generator = np.random.default_rng(seed)

    def drawn(role: str) -> np.ndarray:
        return generator.permutation(np.flatnonzero(np.array(pool.roles) == role))

    copies = drawn("copy")[: DUPLICATES + LEAKS]
    sources = pool.sources[copies].numpy()
    others = drawn("train")
    others = others[~np.isin(others, sources)][: TRAIN - len(sources)]
    parts = [
        (sources, "train", "good"),
        (others[WRONG_LABELS:], "train", "good"),
        (others[:WRONG_LABELS], "train", "wrong label"),
        (drawn("garbage")[:GARBAGE], "train", "garbage"),
        (copies[:DUPLICATES], "train", "duplicate"),
        (copies[DUPLICATES:], "test", "leak"),
        (drawn("test")[:TEST], "test", "good"),
    ]
    indices, splits, kinds = zip(*parts, strict=True)
    sizes = [len(some) for some in indices]
    rows = torch.from_numpy(np.concatenate(indices))
    kind_of_row = np.repeat(kinds, sizes)
    labels = moved(pool.labels[rows].numpy(), kind_of_row == "wrong label", generator)
    return DirtySet(rows, torch.from_numpy(labels), np.repeat(splits, sizes), kind_of_row)


def by_audit(x: Tensor, data: DirtySet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The duplicates, the leaks, and the rows to keep."""
    found = ts.audit(x, classes=data.labels, split=data.split)
    return (found.duplicate_of >= 0).numpy(), found.leaks.numpy(), found.keep.numpy()


def by_datalab(x: Tensor, data: DirtySet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same from Datalab's default search. It keeps the first row of a set of duplicates."""
    lab = Datalab({"label": data.labels.numpy()}, label_name="label")
    with contextlib.redirect_stdout(io.StringIO()):
        lab.find_issues(features=x.numpy(), pred_probs=probabilities(x, data.labels.numpy(), 1))
    twins = lab.get_issues("near_duplicate")["near_duplicate_sets"]
    repeats = np.array([any(other < k for other in some) for k, some in enumerate(twins)])
    in_training = data.split == "train"
    leaks = ~in_training & np.array([in_training[list(some)].any() for some in twins])
    issues = lab.get_issues()
    return repeats, leaks, ~(repeats | issues["is_outlier_issue"] | issues["is_label_issue"])


def probabilities(x: Tensor, labels: np.ndarray, penalty: float) -> np.ndarray:
    """Of a five-fold logistic regression on the directions of features."""
    rows = normalize(x) - normalize(x).mean(0)
    return held_out(rows.numpy() / rows.norm(dim=1).mean().item(), labels, penalty)


def held_out(rows: np.ndarray, labels: np.ndarray, penalty: float) -> np.ndarray:
    model = LogisticRegression(C=penalty, max_iter=300)
    return cross_val_predict(model, rows, labels, cv=5, method="predict_proba")


def images(args: argparse.Namespace) -> None:
    columns = ["near-duplicates found", "leaks found", "garbage dropped", "wrong labels dropped"]
    header(f"Mean of {DRAWS} dirty data sets", ["encoder", "tool", *columns, "good images kept"])
    pool = dirt.pool(args.cifar)
    for encoder in IMAGE_ENCODERS:
        x = dirt.pool_features(encoder, pool.images)
        for tool, clean in {"audit": by_audit, "Datalab": by_datalab}.items():
            shares = []
            for seed in range(DRAWS):
                data = dirty_set(pool, seed)
                repeats, leaks, keep = clean(x[data.rows], data)
                successes = {
                    "duplicate": repeats,
                    "leak": leaks,
                    "garbage": ~keep,
                    "wrong label": ~keep,
                    "good": keep,
                }
                shares.append([hit[data.kinds == kind].mean() for kind, hit in successes.items()])
            row(encoder.split("/")[1], tool, *(f"{share:.0%}" for share in np.mean(shares, 0)))


def f1_scores(x: Tensor, truth: np.ndarray, given: np.ndarray, peers: list[np.ndarray]) -> list:
    """The audit's, and the best of ``find_label_issues`` on each of the peer's probabilities."""
    wrong = given != truth
    ours = f1_score(wrong, ts.audit(x, classes=given).wrong_labels)
    return [ours, max(f1_score(wrong, find_label_issues(given, p, n_jobs=1)) for p in peers)]


def table_results(folder: Path) -> Iterator[tuple[str, str, np.ndarray]]:
    for name, column in TABLES.items():
        frame = pd.read_csv(folder / f"{name}.csv", index_col=0)[:TABLE_ROWS]
        x = frame.select_dtypes("number").to_numpy(float)
        truth = pd.factorize(frame[column])[0]
        standardised = (x - x.mean(0)) / x.std(0)
        results = []
        for seed in range(DRAWS):
            generator = np.random.default_rng(seed)
            given = moved(truth, generator.random(len(x)) < 0.05, generator)
            peers = [held_out(standardised, given, penalty=1)]
            results.append(f1_scores(torch.tensor(x), truth, given, peers))
        yield name, "5%, uniform", np.mean(results, 0)


def feature_results(args: argparse.Namespace) -> Iterator[tuple[str, str, list]]:
    sentences = features(TEXT_ENCODERS[0], args.clinc)
    tasks = {TEXT_ENCODERS[0]: (sentences.train, sentences.train_labels)}
    pool = dirt.pool(args.cifar)
    clean = torch.from_numpy(np.isin(pool.roles, ["train", "test"]))
    for encoder in IMAGE_ENCODERS:
        tasks[encoder] = dirt.pool_features(encoder, pool.images)[clean], pool.labels[clean]
    for encoder, task in tasks.items():
        x, truth, noises = noisy(*task)
        for noise, given in noises.items():
            peers = [probabilities(x, given.numpy(), penalty) for penalty in (0.1, 1, 10)]
            scores = f1_scores(x, truth.numpy(), given.numpy(), peers)
            yield encoder.split("/")[1], f"20%, {noise}", scores


def labels(args: argparse.Namespace) -> None:
    header("F1 of the labels that are called wrong", ["data", "moved labels", "audit", "cleanlab"])
    for results in (table_results(args.tables), feature_results(args)):
        for name, noise, scores in results:
            row(name, noise, *(f"{score:.2f}" for score in scores))


def main() -> None:
    parts = {part.__name__: part for part in (images, labels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--cifar", type=Path, required=True, help="the folder of images.zip")
    parser.add_argument("--clinc", type=Path, help="the folder of data_full.json")
    parser.add_argument("--tables", type=Path, help="the folder of Default.csv and the others")
    args = parser.parse_args()
    if "labels" in args.only and (args.clinc is None or args.tables is None):
        parser.error("the part 'labels' needs --clinc and --tables")
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
