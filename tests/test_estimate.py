"""What every ``ScatterEstimate`` offers."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchscatter as ts

from .reference import close, rows

FIELDS = ["scatter", "location", "scale", "weights", "alpha", "ridge", "n_iter", "converged"]


@pytest.mark.parametrize("fit", [ts.robust_scatter, ts.robust_covariance, ts.functional.tyler])
def test_the_precision_is_the_inverse_of_the_covariance(fit):
    x = rows(2, 40, 3).requires_grad_()
    est = fit(x)
    close(est.precision, np.linalg.inv(est.covariance.detach()), 1e-12)
    (found,) = torch.autograd.grad(est.precision.sum(), x, retain_graph=True)
    close(found, torch.autograd.grad(est.covariance.inverse().sum(), x)[0], 1e-8)


@pytest.mark.parametrize(
    "index",
    [1, -1, (0, 2), (slice(None), 1), (..., 0), None, [1, 0], torch.eye(2, 3, dtype=torch.bool)],
)
def test_an_index_selects_fits_as_it_would_select_scales(index):
    x = rows(2, 3, 40, 4)
    found = ts.robust_scatter(x)[index]
    chosen = torch.arange(6).reshape(2, 3)[index]
    expected = ts.robust_scatter(x.flatten(0, 1)[chosen])
    for name in FIELDS:
        torch.testing.assert_close(getattr(found, name), getattr(expected, name))


def test_an_index_cannot_reach_into_a_fit():
    est = ts.robust_scatter(rows(2, 40, 4))
    assert len(list(est)) == 2
    with pytest.raises(IndexError):
        est[0, 1]
    with pytest.raises(TypeError, match="single fit"):
        est[0][1]


def test_detach_and_to_keep_the_values_and_the_columns():
    est = ts.robust_covariance(rows(40, 2).requires_grad_())
    assert est.to(torch.float32).covariance.requires_grad
    assert not any(getattr(est.detach(), name).requires_grad for name in FIELDS)
    frame = pd.DataFrame(rows(40, 2).numpy(), columns=["a", "b"])
    single = ts.robust_covariance(frame).to("cpu", torch.float32).detach()
    assert single.columns == ts.robust_covariance(frame).columns
    assert [getattr(single, name).dtype for name in FIELDS[-3:]] == [
        torch.float32,
        torch.int64,
        torch.bool,
    ]
    close(single.covariance, est.covariance, 1e-6)
    assert all(getattr(est.to("meta"), name).is_meta for name in FIELDS)
    with pytest.raises(TypeError, match="floating-point"):
        est.to(torch.int32)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_cast_keeps_the_imaginary_part(dtype):
    est = ts.robust_scatter(torch.randn(40, 2, dtype=torch.complex128))
    assert est.to(dtype).scatter.equal(est.scatter.to(torch.complex64))
    assert est.to(dtype).scale.dtype == torch.float32
