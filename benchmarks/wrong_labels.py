"""Labels with known errors, and cleanlab as the peer that looks for them."""

import time

import numpy as np
import torch
from cleanlab.rank import get_label_quality_scores
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict
from torch import Tensor
from torch.nn.functional import normalize

ROWS, CLASSES, SHARE = 5000, 50, 0.2


def _centres(x: Tensor, labels: Tensor) -> Tensor:
    return torch.stack([normalize(x)[labels == k].mean(0) for k in labels.unique()])


def noisy(x: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Random rows of the classes that lie closest to others, their labels, and two wrong sets."""
    generator = torch.Generator().manual_seed(0)
    centres = _centres(x, labels)
    crowded = torch.cdist(centres, centres).topk(4, largest=False).values.sum(1).argsort()[:CLASSES]
    order = torch.randperm(len(x), generator=generator)
    chosen = order[torch.isin(labels[order], crowded)][:ROWS]
    x, labels = x[chosen], labels[chosen].unique(return_inverse=True)[1]
    centres, moved = _centres(x, labels), torch.rand(len(x), generator=generator) < SHARE
    nearest = torch.cdist(centres, centres).topk(2, largest=False).indices[:, 1]
    other = labels + torch.randint(1, len(centres), labels.shape, generator=generator)
    wrong = {"uniform": other % len(centres), "nearest class": nearest[labels]}
    return x, labels, {name: given.where(moved, labels) for name, given in wrong.items()}


def cleanlab_scores(x: Tensor, given: Tensor, penalty: float) -> list[np.ndarray]:
    """Its two scores, on cross-validated logistic regression. Higher is more doubtful."""
    rows, labels = normalize(x) - normalize(x).mean(0), given.numpy()
    model, rows = LogisticRegression(C=penalty, max_iter=200), rows / rows.norm(dim=1).mean()
    chances = cross_val_predict(model, rows.numpy(), labels, cv=5, method="predict_proba")
    methods = "self_confidence", "normalized_margin"
    return [-get_label_quality_scores(labels, chances, method=method) for method in methods]


def cleanlab_at_its_best(x: Tensor, given: Tensor, wrong: Tensor) -> tuple[float, float]:
    """The highest average precision over three penalties and two scores, and that one's seconds."""
    results = []
    for penalty in (0.1, 1, 10):
        start, scores = time.perf_counter(), cleanlab_scores(x, given, penalty)
        seconds = time.perf_counter() - start
        results += [(average_precision_score(wrong, some), seconds) for some in scores]
    return max(results)
