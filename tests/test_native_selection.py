"""The kernels that select clean rows, against the torch route and NumPy."""

import numpy as np
import pytest
import torch

import torchscatter as ts
from torchscatter._fit import native_selection
from torchscatter._fit.reweight import Chooser
from torchscatter._fit.ties import find_ties
from torchscatter._kernels import backend
from torchscatter._kernels.gate import DeclinedError

from .conftest import needs_kernels
from .reference import close, rows

pytestmark = needs_kernels


@pytest.fixture(params=backend.INSTRUCTION_SETS, autouse=True)
def instruction_set(request, monkeypatch):
    monkeypatch.setattr(backend, "INSTRUCTION_SETS", [request.param])


def with_cluster(x):
    count = x.shape[1] // 6
    x[:, :count] = 0.3 * x[:, :count] + 6
    return x


def with_repeats(x):
    half = x.shape[1] // 2
    x[:, :half:2] = x[:, 1 : half + 1 : 2]
    return x


KINDS = {
    "plain": lambda x: x,
    "cluster": with_cluster,
    "tied columns": lambda x: x.relu(),
    "repeated rows": with_repeats,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("n", "p", "share", "find_mean"),
    [(200, 5, 0.75, True), (301, 19, 0.55, False), (40, 30, 0.75, True), (3000, 3, 0.75, True)],
)
def test_the_kernel_keeps_the_rows_that_torch_keeps(n, p, share, find_mean, kind):
    x = KINDS[kind](rows(2, n, p))
    counted = torch.rand(2, n) < 0.9
    with ts.use_backend("torch"):
        estimate = ts.robust_scatter(x, mask=counted, tol=1e-4)
        centred = (x - estimate.location[:, None]) * counted[..., None]
        centred[:, -1] = 0  # A row on the centre.
        radii = centred.norm(dim=2)
        directions = torch.nn.functional.normalize(centred, dim=2)
        distances = (directions @ estimate.scatter.inverse() * directions).sum(2)
        jitter = find_ties(x, counted, None).blur()
        chooser = Chooser(directions, radii, counted, find_mean, None, jitter, share)
        kept, fit = chooser.regrow(chooser.core(distances))
    for given in ({"distances": distances}, {"scatter": estimate.scatter}):
        found = native_selection.select(
            centred, counted, jitter=jitter, share=share, find_mean=find_mean, **given
        )
        assert found.kept.equal(kept)
        assert found.size.equal(kept.sum(1, keepdim=True).double())
        close(found.distances, fit.distances, 1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [1, 2, 7, 100, 1001, 70_000])
def test_ties_are_those_of_a_plain_loop(n, dtype):
    x = torch.randn(1, n, 6, dtype=dtype)
    x[0, :, 1] = x[0, :, 1].relu() * 1e-20
    x[0, :, 2] = (3 * x[0, :, 2]).round() - 50
    x[0, :, 3] = 4
    x[0, :, 4] = torch.arange(n) % 5  # A period that a regular sample might fall in with.
    x[0, :, 5] = (4 * x[0, :, 5]).round().sort().values
    step, share = native_selection.column_ties(x, None)
    for j, column in enumerate(x[0].T.double().numpy()):
        departures = np.abs(column - np.sort(column)[(n - 1) // 2])
        departures = np.sort(departures[departures > 0])
        tied = n - len(departures)
        expected = [0, 0]
        if len(departures) and tied > max(1, 0.02 * n):
            limit = 5 * departures[(len(departures) - 1) // 2]
            expected = [np.sqrt(np.mean(np.minimum(departures, limit) ** 2)), tied / n]
        assert [step[0, j].item(), share[0, j].item()] == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("gain", [0, 1e-30, 1e30, torch.nan])
def test_rows_out_of_range_are_declined(gain):
    options = {"jitter": torch.zeros(1, 3), "share": 0.75, "find_mean": True}
    with pytest.raises(DeclinedError, match="out of range"):
        native_selection.select(
            gain * torch.randn(1, 50, 3), None, scatter=torch.eye(3)[None], **options
        )
