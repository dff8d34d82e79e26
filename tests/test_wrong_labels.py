"""The decision on wrong labels."""

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score
from torch.utils.data import DataLoader, TensorDataset

import torchscatter as ts
from torchscatter._audit.wrong_labels import best_threshold, error_chances

from . import dirty


def overlapping(n, centres, priors):
    """Gaussian classes: the rows, their true classes, and the exact log posteriors."""
    priors = torch.tensor(priors)
    truth = torch.multinomial(priors, n, replacement=True)
    x = centres[truth] + torch.randn(n, centres.shape[1])
    return x, truth, (priors.log() - torch.cdist(x, centres).square() / 2).log_softmax(1)


def transitions(classes, rate, kind):
    identity = torch.eye(classes)
    errors = (1 - identity) / (classes - 1) if kind == "uniform" else identity.roll(1, 1)
    return (1 - rate) * identity + rate * errors


def bayes_chances(log_posteriors, moves, given):
    joint = log_posteriors.exp() * moves.T[given]
    return 1 - joint.gather(1, given.unsqueeze(1)).squeeze(1) / joint.sum(1)


@pytest.mark.parametrize("kind", ["uniform", "next class"])
@pytest.mark.parametrize(("classes", "distortion"), [(3, 1), (3, 4), (20, 0.5)])
def test_the_chances_are_those_of_bayes_rule_at_any_temperature(classes, distortion, kind):
    _, truth, exact = overlapping(4000, 3.5 * torch.eye(classes), [1 / classes] * classes)
    moves = transitions(classes, 0.15, kind)
    given = torch.multinomial(moves[truth], 1)
    candidates = exact.scatter(1, given, torch.inf).topk(min(classes, 8)).indices
    distorted = (distortion * exact).gather(1, candidates).log_softmax(1)
    chances = error_chances(distorted, candidates, classes)
    assert (chances - bayes_chances(exact, moves, given[:, 0])).abs().mean() < 0.02


def test_the_threshold_has_the_best_expected_f1():
    chances = torch.rand(300) ** 3

    def expected_f1(threshold):
        marked = chances > threshold
        return 2 * chances[marked].sum() / (marked.sum() + chances.sum())

    best = max(map(expected_f1, np.linspace(0, 1, 1001)))
    assert expected_f1(best_threshold(chances)) >= best


def test_overlap_is_not_taken_for_errors_and_errors_are_found_nearly_as_bayes_would():
    x, truth, exact = overlapping(4000, 1.8 * torch.eye(2, 5), [0.8, 0.2])
    clean = ts.audit(x, classes=truth)
    assert (clean.label_scores > 0).double().mean() > 0.05
    assert clean.wrong_labels.double().mean() < 0.01

    moves = transitions(2, 0.1, "uniform")
    given = torch.multinomial(moves[truth], 1)[:, 0]
    found = ts.audit(x, classes=given)
    ideal = f1_score(given != truth, bayes_chances(exact, moves, given) > 0.4)
    assert f1_score(given != truth, found.wrong_labels) > ideal - 0.03


def test_the_summary_warns_where_errors_are_hard_to_tell():
    x, truth, _ = overlapping(3000, 1.2 * torch.eye(2, 4), [0.5, 0.5])
    given = truth.where(torch.rand(3000) > 0.15, 1 - truth)
    assert "The classes overlap" in str(ts.audit(x, classes=given))
    assert "The classes overlap" not in str(dirty.dirty_audit())


@pytest.mark.parametrize(("n", "p", "classes"), [(60, 3, 2), (300, 150, 3), (2000, 10, 2)])
def test_labels_that_the_features_do_not_predict_are_left_alone(n, p, classes):
    found = ts.audit(torch.randn(n, p), classes=torch.arange(n) % classes)
    assert not found.wrong_labels.any()
    assert "do not predict the labels" in str(found)


def test_batches_that_can_be_read_once_give_the_same_findings():
    x, labels, split = dirty.dirty_table()
    batches = iter(DataLoader(TensorDataset(x, labels), 64))
    found = ts.audit(batches, classes=1, split=split)
    whole = ts.audit(x, classes=labels, split=split)
    assert found.wrong_labels[dirty.WRONG]
    assert found.to_frame().equals(whole.to_frame())
    assert found.to_html().html == whole.to_html().html
