"""Decide which labels are wrong, from class probabilities that were fitted without the row.

That another class is likelier says little: where classes overlap, it is so for many right labels.
So the given label is taken to be a noisy copy of the true class,

    P(given = j | row) = sum over k of P(true = k | row) * transition[k, j],

with ``P(true | row)`` the held-out probabilities at some temperature. Expectation-maximisation fits
the transitions, and Bayes' rule then gives each label's chance of being wrong. Clean labels give
transitions near the identity, so that hardly any is doubted.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._detect.groups import shuffled
from .scoring import Scored

# The log probabilities are multiplied by one of these. A classifier that was fitted on wrong
# labels is too unsure, and a Gaussian one in many dimensions is too sure.
_SHARPNESSES = tuple(2 ** (k / 2) for k in range(-6, 7))
# Errors may go to any class alike, or each class's mostly to one other. A class's errors are
# smoothed with one of these numbers of imagined ones, which are spread evenly.
_SMOOTHINGS = (math.inf, 1.0)
_STEPS = 25  # of expectation-maximisation
_FIRST_ERROR_RATE = 0.1
_MOST_ERROR_RATE = 0.45  # If most labels were wrong, the classes would have other names.
_FITTED_ROWS = 10_000  # from which the sharpness and the smoothing are chosen
# The features must predict the labels better than the class sizes alone do, by this much in log
# likelihood. Otherwise any rate of errors fits, and half of the labels would be called wrong.
_LEAST_GAIN = 5
_LEAST_CHANCE = 0.1  # On clean labels any cut has an F1 near zero, and a lower one only adds noise.


class LabelVerdicts(NamedTuple):
    """``(n,)`` each. There are no ``chances`` if nothing can be said of the labels."""

    wrong: Tensor
    chances: Tensor | None


class _Noise(NamedTuple):
    """A fit of the transitions."""

    log_likelihood: float  # of each given label, under transitions that were counted without it
    chances: Tensor  # (n,): that the label is wrong


def judge_labels(scored: Scored) -> LabelVerdicts:
    """A label is only ever wrong if another class is suggested."""
    labelling = scored.labelling
    no_verdict = LabelVerdicts(wrong=torch.zeros_like(scored.flags), chances=None)
    if labelling is None or len(scored.members) < 2:
        return no_verdict
    rows = scored.usable
    chances = error_chances(
        labelling.log_probabilities[rows], labelling.candidates[rows], len(scored.members)
    )
    if chances is None:
        return no_verdict
    chances = scored.for_all_rows(chances, 0)
    wrong = (chances > best_threshold(chances)) & (labelling.suggested != labelling.given)
    return LabelVerdicts(wrong=wrong, chances=chances)


def error_chances(log_probabilities: Tensor, candidates: Tensor, classes: int) -> Tensor | None:
    """The chance that each label is wrong, or ``None`` if the features do not predict labels.

    Args:
        log_probabilities: ``(n, m)``: the held-out ones of the ``candidates``.
        candidates: ``(n, m)``: each row's given class, and then the likeliest others.
        classes: How many there are in all.
    """
    sample = shuffled(torch.arange(len(candidates), device=candidates.device))[:_FITTED_ROWS]

    def log_likelihood(setting: tuple[float, float]) -> float:
        sharpness, smoothing = setting
        probabilities = _sharpened(log_probabilities[sample], sharpness, classes)
        return _fit(probabilities, candidates[sample], classes, smoothing).log_likelihood

    settings = [(sharpness, smoothing) for smoothing in _SMOOTHINGS for sharpness in _SHARPNESSES]
    sharpness, smoothing = max(settings, key=log_likelihood)
    probabilities = _sharpened(log_probabilities, sharpness, classes)
    noise = _fit(probabilities, candidates, classes, smoothing)
    sizes = candidates[:, 0].bincount().double()
    by_sizes_alone = torch.xlogy(sizes, sizes / len(candidates)).sum().item()
    return noise.chances if noise.log_likelihood > by_sizes_alone + _LEAST_GAIN else None


def best_threshold(chances: Tensor) -> float:
    """The cut with the highest expected F1, which is half that F1 (Lipton et al., 2014)."""
    found = chances.double().sort(descending=True).values.cumsum(0)
    marked = torch.arange(1, len(chances) + 1, device=chances.device)
    expected_f1 = 2 * found / (marked + found[-1])
    return max(expected_f1.max().item() / 2, _LEAST_CHANCE)


def _sharpened(log_probabilities: Tensor, sharpness: float, classes: int) -> Tensor:
    """``(n, m + 1)``: the probabilities of the candidates, and of all other classes together."""
    log_probabilities = log_probabilities.float()
    left_out = classes - log_probabilities.shape[1]
    log_rest = torch.full_like(log_probabilities[:, :1], -math.inf)
    if left_out > 0:
        # The j-th class after the last candidate is taken to have about 1 / j of its probability.
        # Without this mass, flat probabilities would seem to explain any label.
        log_rest = sharpness * log_probabilities[:, -1:] + math.log(math.log1p(left_out))
    return torch.cat([sharpness * log_probabilities, log_rest], 1).softmax(1)


def _fit(probabilities: Tensor, candidates: Tensor, classes: int, smoothing: float) -> _Noise:
    """Fit one rate of errors, and the classes that each class's errors go to."""
    own = probabilities[:, 0]
    others = probabilities[:, 1:-1]
    rest = probabilities[:, -1]
    sources = candidates[:, 1:]
    even = 1 / (classes - 1)
    pairs = (sources * classes + candidates[:, :1]).unique(return_inverse=True)[1]

    rate = _FIRST_ERROR_RATE
    destinations = torch.full_like(others, even)  # P(given | true = source, the label is wrong)
    for _ in range(_STEPS):
        joint = rate * others * destinations
        if_wrong = joint.sum(1) + rate * rest * even
        likelihoods = (1 - rate) * own + if_wrong
        chances = if_wrong / likelihoods
        rate = min((chances.sum().item() + 0.5) / (len(chances) + 1), _MOST_ERROR_RATE)
        if smoothing < math.inf:
            errors = joint / likelihoods.unsqueeze(1)
            to_given = _sum_of_others(errors, pairs) + smoothing * even
            destinations = to_given / (_sum_of_others(errors, sources) + smoothing)
    return _Noise(log_likelihood=likelihoods.log().sum().item(), chances=chances)


def _sum_of_others(values: Tensor, keys: Tensor) -> Tensor:
    """For each entry, the sum of the other entries that have its key."""
    sums = keys.flatten().bincount(weights=values.flatten())
    return (sums[keys] - values).clamp_min(0)
