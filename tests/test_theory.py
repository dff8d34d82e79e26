import math

import numpy as np
import pytest
import torch
from scipy import linalg

import torchscatter as ts
from torchscatter import theory
from torchscatter.functional import maronna, unnormalized_scatter

from .reference import rows, weight_function


@pytest.mark.parametrize("weight", ["tyler", "huber", "t"])
def test_kappa_is_the_supremum(weight):
    s = np.geomspace(1e-3, 1e12, 100)
    assert theory.kappa(weight, 6) == pytest.approx((s * weight_function(weight, 6)(s)).max())


def test_existence_and_breakdown_bounds():
    threshold = 100 * 10 / 91
    assert theory.existence_condition(ts.Huber(threshold + 0.01), 100, 10)
    assert not theory.existence_condition(ts.Huber(threshold - 0.01), 100, 10)
    assert not theory.existence_condition(ts.Huber(1e6), 5, 10)
    assert theory.breakdown_bounds(ts.StudentT(10), 100, 10) == pytest.approx((0.41, 0.5))
    with pytest.raises(ValueError, match="larger kappa"):
        theory.breakdown_bounds("tyler", 100, 10)


@pytest.mark.parametrize("weight", ["huber", "t"])
def test_the_objective_is_stationary_at_the_solution_alone(weight):
    x, eye = rows(50, 4), torch.eye(4).double()
    v = unnormalized_scatter(x, alpha=0.3, weight=weight, center=None).scatter
    slope = torch.func.grad(lambda omega: theory.penalized_objective(x, omega, 0.3, weight))
    assert slope(v.inverse() + 0.3 * eye).norm() < 1e-8
    assert slope(v.inverse() + 0.4 * eye).norm() > 1e-2


@pytest.mark.parametrize("distance", [1e2, 1e4, 1e100])
def test_the_top_eigenvalue_stays_bounded(distance):
    weight = ts.Huber(40)
    x = torch.cat([rows(40, 4), torch.full((60, 4), distance, dtype=torch.float64)])
    est = unnormalized_scatter(x, alpha=0.5, weight=weight, center=None)
    bound = theory.eigenvalue_bound(weight, 4, 0.5)
    assert bound == 78
    assert bound / 2 < torch.linalg.eigvalsh(est.scatter)[-1] < bound
    if distance == 1e2:  # without shrinkage it follows the outliers
        assert (
            torch.linalg.eigvalsh(maronna(x, weight=weight, center=None).scatter)[-1] > distance**2
        )


def test_mass_at_the_origin_past_the_bound_is_an_error():
    weight, x = ts.StudentT(4), rows(2, 100, 4)  # the bound is one half
    x[0, :45], x[1, :51] = 0, 0
    assert unnormalized_scatter(x[0], weight=weight, center=None).converged
    with pytest.raises(ValueError, match=r"no solution.*rows on the centre.*larger kappa"):
        unnormalized_scatter(x[1], weight=weight, center=None)
    with pytest.warns(ts.ConvergenceWarning, match="no solution"):
        assert unnormalized_scatter(x, weight=weight, center=None).converged.tolist() == [
            True,
            False,
        ]
    assert unnormalized_scatter(x[1], weight=weight, center=None, form="convex").converged


def test_tylers_weight_cannot_solve_the_additive_equation():
    with pytest.raises(ValueError, match="no solution"):
        unnormalized_scatter(rows(50, 4), weight="tyler")


def test_discrepancies():
    first, second = (np.cov(rows(20, 4, seed=seed).numpy().T) for seed in (0, 1))
    both = first @ np.linalg.inv(second) + np.linalg.inv(first) @ second
    assert theory.trace_discrepancy(first, second) == pytest.approx(np.trace(both))
    root = np.linalg.inv(linalg.sqrtm(first))
    expected = np.linalg.norm(linalg.logm(root @ second @ root))
    assert theory.log_discrepancy(first, second) == pytest.approx(expected)
    with pytest.raises(ValueError, match="positive definite"):
        theory.log_discrepancy(first, -second)


def test_coupon_collector():
    assert theory.coupon_collector(100) == pytest.approx(
        100 * math.fsum(1 / i for i in range(3, 101))
    )
    assert round(theory.coupon_collector(100)) == 369
    assert theory.coupon_collector(6, 6) == pytest.approx(14.7)
