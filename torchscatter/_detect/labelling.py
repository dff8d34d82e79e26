"""Which class suits a row, and how likely its given label is to be wrong.

Two costs are blended: a linear discriminant, which is best where classes overlap, and the log
distance from the class's own Gaussian, which is best where they differ in shape. Their weights and
a bias for each class maximise the likelihood of the given labels on held-out rows, under a model
in which some labels have been moved to another class (Bootkrajang and Kaban, 2012).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from .._math.matmul import matmul

_RIVALS = 7  # Only so many classes beside the given one have a say in a row's probabilities.
_NEAREST = 3  # So many of them are the nearest by distance. The others are the best by LDA.
_MAX_FITTED = 8192  # These rows are plenty for the blend.
_PSEUDO_COUNT = 2.0  # Each class is taken to have lost so many labels, evenly to all the others.
_WEIGHT_PRECISION = 0.1  # This weak prior on the log weights keeps them finite without overlap.
_TINY = 1e-30


class Classifier(NamedTuple):
    """The cost of a class is ``linear(row) + weight * log(shift + distance)``.

    Up to a constant for each row, that is minus the log probability of the class.
    """

    discriminant: Tensor  # (p + 1, k): the weights and biases of the linear part
    distance_term: Tensor  # (2,): the weight and the shift

    def costs(self, rows: Tensor, by_class: Tensor) -> Tensor:
        """``(n, k)``, given the rows' distances from the classes."""
        linear = matmul(rows, self.discriminant[:-1]) + self.discriminant[-1]
        logs = (by_class + self.distance_term[1]).clamp_min(_TINY).log()
        return self.distance_term[0] * logs + linear

    def shifted(self, shift: Tensor) -> "Classifier":
        """The classifier of rows from which ``shift`` has been subtracted."""
        weights = self.discriminant[:-1]
        biases = self.discriminant[-1:] + shift @ weights
        return self._replace(discriminant=torch.cat([weights, biases]))


class Evidence(NamedTuple):
    """The two held-out costs of some rows, ``(n, c)``: for the given class, then for its rivals."""

    classes: Tensor
    linear: Tensor
    distances: Tensor

    @classmethod
    def of(cls, linear: Tensor, by_class: Tensor, given: Tensor) -> "Evidence":
        """From the ``(n, k)`` costs of all classes."""
        count = min(1 + _RIVALS, linear.shape[1])
        nearest = by_class.topk(min(_NEAREST, count), largest=False).indices
        lowest = torch.finfo(linear.dtype).min
        ranking = linear.scatter(1, nearest, lowest).scatter_(1, given.unsqueeze(1), -math.inf)
        classes = ranking.topk(count, largest=False).indices
        return cls(classes, linear.gather(1, classes), by_class.gather(1, classes))

    def take(self, indices: Tensor | slice) -> "Evidence":
        """That of some of the rows."""
        return Evidence(self.classes[indices], self.linear[indices], self.distances[indices])


class Verdicts(NamedTuple):
    """What held-out fits say of the given labels."""

    scores: Tensor  # (n,): the log odds of the best other class against the given one
    candidates: Tensor  # (n, c): the given class, then the others from the most probable down
    log_probabilities: Tensor  # (n, c), in float32: of those classes, from the features alone
    error_probability: Tensor  # (n,): that the label is wrong, from the features and the label


class Blend(NamedTuple):
    """The fitted weights of the two costs, and the model of the wrong labels."""

    linear_weight: float
    distance_weight: float
    shift: float
    biases: Tensor  # (k,): added to the costs; they include the class sizes
    error_rate: float
    moves: Tensor  # (k, k): the chance of each wrong label, given that the row's class lost it

    def classifier(self, discriminant: Tensor) -> Classifier:
        """The classifier that blends this ``(p + 1, k)`` discriminant with the distances."""
        weighted = self.linear_weight * discriminant
        weighted[-1] += self.biases
        return Classifier(weighted, weighted.new_tensor([self.distance_weight, self.shift]))

    def verdicts(self, evidence: Evidence) -> Verdicts:
        """A row whose class, or whose every rival, is empty without it is left undisputed."""
        classes = evidence.classes
        logs = (evidence.distances.double() + self.shift).clamp_min(_TINY).log()
        costs = self.linear_weight * evidence.linear.double() + self.distance_weight * logs
        costs += self.biases[classes]
        order = costs.index_fill(1, classes.new_zeros(1), -math.inf).argsort(dim=1, stable=True)
        classes = classes.gather(1, order)
        costs = costs.gather(1, order)
        scores = costs[:, 0] - costs[:, 1]
        alone = ~scores.isfinite()
        costs[alone] = math.inf
        costs[alone, 0] = 0
        log_probabilities = (-costs).log_softmax(1)
        label_chances = self.error_rate * self.moves[classes, classes[:, :1]]
        label_chances[:, 0] = 1 - self.error_rate
        posteriors = (log_probabilities + label_chances.log()).softmax(1)
        return Verdicts(
            scores=scores.where(~alone, 0),
            candidates=classes,
            log_probabilities=log_probabilities.float(),
            error_probability=posteriors[:, 1:].sum(1),
        )


def margins(costs: Tensor, own: Tensor) -> Tensor:
    """How much more each row's ``own`` class costs than the best other one."""
    own = own.unsqueeze(1)
    others = costs.scatter(1, own, torch.inf) if costs.shape[1] > 1 else costs
    return costs.gather(1, own).squeeze(1) - others.amin(1)


def fit_blend(evidence: Evidence, sizes: Tensor, shift: float) -> Blend:
    """Fit the blend to the evidence of random rows.

    Args:
        evidence: Held out.
        sizes: ``(k,)``: how many rows have each label.
        shift: Added to the distances before their logarithm is taken.
    """
    classes, linear, distances = (part[:_MAX_FITTED].cpu().numpy() for part in evidence)
    costs = np.stack([linear, np.log((distances.astype(float) + shift).clip(_TINY))])
    empty = ~np.isfinite(costs).all(0)
    disputed = ~empty[:, 0] & ~empty[:, 1:].all(1)
    classes = classes[disputed]
    empty = empty[disputed]
    costs, leads = _in_usual_leads(np.where(empty, np.inf, costs[:, disputed]))
    moves = _moves(classes, best=costs.sum(0).argmin(1), count=len(sizes))
    log_sizes = np.log(sizes.cpu().numpy())
    problem = _Likelihood(
        classes=classes,
        costs=np.where(empty, 0, costs),
        log_priors=np.where(empty, -np.inf, log_sizes[classes]),
        moves=moves[classes, classes[:, :1]],
    )
    start = np.zeros(3 + len(sizes))
    bounds = [(-10, 10)] * len(start)
    found = optimize.minimize(problem.loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    weights = np.exp(found[:2]) / leads
    return Blend(
        linear_weight=float(weights[0]),
        distance_weight=float(weights[1]),
        shift=shift,
        biases=torch.from_numpy(found[3:] - log_sizes).to(sizes.device),
        error_rate=_error_rate(found[2]),
        moves=torch.from_numpy(moves).to(sizes.device),
    )


def _in_usual_leads(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of the ``(2, n, c)`` costs over its best, in median leads of the best over the next."""
    if costs.shape[1] == 0:
        return costs, np.ones(2)
    excess = costs - costs.min(2, keepdims=True)
    leads = np.median(np.partition(excess, 1, axis=2)[:, :, 1], axis=1)
    leads = np.where(leads > 0, leads, 1)
    return excess / leads[:, None, None], leads


def _moves(classes: np.ndarray, best: np.ndarray, count: int) -> np.ndarray:
    """``Blend.moves``, by counting the labels of the rows that each class suits best."""
    counts = np.full((count, count), _PSEUDO_COUNT / (count - 1))
    np.add.at(counts, (classes[np.arange(len(best)), best], classes[:, 0]), 1)
    np.fill_diagonal(counts, 0)
    return np.asarray(counts / counts.sum(1, keepdims=True))


def _error_rate(parameter: float) -> float:
    """Between 0 and a half, and 6% where the parameter is 0."""
    return float(special.expit(parameter - 2) / 2)


class _Likelihood(NamedTuple):
    """The given labels of ``n`` rows, each in column 0 of its ``c`` classes."""

    classes: np.ndarray  # (n, c)
    costs: np.ndarray  # (2, n, c)
    log_priors: np.ndarray  # (n, c)
    moves: np.ndarray  # (n, c): the chance that a wrong label of this class is the given one

    def loss(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior, and its gradient.

        The parameters are the two log weights, that of the error rate, and the biases. Each has a
        Gaussian prior about zero.
        """
        weights = np.exp(parameters[:2])
        rate = _error_rate(parameters[2])
        biases = parameters[3:]
        logits = self.log_priors - biases[self.classes] - np.tensordot(weights, self.costs, 1)
        probabilities = np.exp(logits - logits.max(1, keepdims=True))
        probabilities /= probabilities.sum(1, keepdims=True)
        joint = probabilities * self.moves * rate
        joint[:, 0] = probabilities[:, 0] * (1 - rate)
        likelihoods = joint.sum(1, keepdims=True)
        posteriors = joint / likelihoods

        by_cost = posteriors - probabilities
        expected_errors = posteriors[:, 1:].sum()
        by_rate = posteriors[:, 0].sum() / (1 - rate) - expected_errors / rate
        gradient = np.concatenate(
            [
                weights * np.tensordot(self.costs, by_cost, 2),
                [by_rate * rate * (1 - 2 * rate)],
                np.bincount(self.classes.ravel(), by_cost.ravel(), len(biases)),
            ]
        )
        precisions = np.ones_like(parameters)
        precisions[:2] = _WEIGHT_PRECISION
        penalty = precisions @ parameters**2 / 2
        return float(penalty - np.log(likelihoods).sum()), gradient + precisions * parameters
