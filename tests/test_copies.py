"""Repeated rows and near copies do not vouch for each other."""

import numpy as np
import pytest
import torch

import torchscatter as ts
from torchscatter._fit.kept import leave_copies_out

from .reference import close, rows
from .test_classes import share


def views(n, p, count, noise, classes):
    centres, y = 2 * torch.randn(classes, p), torch.arange(n) % classes
    x = (torch.randn(n, p) + centres[y]).repeat(count, 1) + noise * torch.randn(n * count, p)
    new = (1 + noise**2) ** 0.5 * torch.randn(2000, p) + centres[torch.arange(2000) % classes]
    order = torch.randperm(len(x))
    return x[order], y.repeat(count)[order], new


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize(
    ("n", "p", "classes", "options"),
    [
        (100, 60, 1, {}),
        (100, 200, 1, {}),
        (150, 40, 1, {"missing": "ignore"}),
        (300, 60, 3, {}),
        (400, 200, 10, {"normalize": True}),
        (300, 60, 3, {"modes": 3}),
        (2000, 256, 10, {}),  # most copies of a tested row are not tested
    ],
)
def test_copies_keep_the_rate_of_false_alarms(n, p, classes, options, noise):
    rates = []
    for _ in range(4 if n < 1000 else 1):
        x, y, new = views(n, p, 4, noise, classes)
        if "missing" in options:
            x[:, 0] = x[:, 0].where(x[:, 1] < x[:, 1].quantile(0.8), torch.nan)
        labels = y if classes > 1 and "modes" not in options else None
        detector = ts.OutlierDetector(0.05, **options).fit(x, classes=labels)
        rates.append(share(detector.predict(new)))
    assert 0.015 < np.mean(rates) < 0.09


@pytest.mark.parametrize(("videos", "frames", "memory"), [(50, 20, 0.99), (1, 2000, 0.9)])
def test_the_frames_of_videos(videos, frames, memory):
    x = [torch.randn(videos, 60)]
    for _ in range(frames - 1):
        x.append(memory * x[-1] + (1 - memory**2) ** 0.5 * torch.randn(videos, 60))
    detector, new = ts.OutlierDetector().fit(torch.stack(x, 1).flatten(0, 1)), torch.randn(2000, 60)
    assert share(detector.predict(new)) < 0.04
    assert share(detector.predict(2 * new)) > 0.9


def test_a_repeated_outlier_is_still_a_crowd():
    x = torch.randn(1000, 20)
    x[:80] = 3.0
    detector = ts.OutlierDetector().fit(x)
    assert detector.predict(x[0])
    assert 0.003 < share(detector.predict(torch.randn(5000, 20))) < 0.025


def test_the_closed_form_is_a_refit_without_each_group():
    x, groups = rows(40, 4), torch.arange(40) ** 2 % 17
    kept = torch.arange(40) % 7 > 0
    centred = x - x[kept].mean(0)
    white = centred @ torch.linalg.cholesky(x[kept].T.cov(correction=0).inverse())
    size = kept.sum().double().view(1, 1)
    found = leave_copies_out(white[None], kept[None], groups[None], size, 0 * size)[0]
    for row, group, distance in zip(x, groups, found, strict=True):
        others = x[kept & (groups != group)]
        offset = row - others.mean(0)
        close(distance, offset @ others.T.cov(correction=0).inverse() @ offset, 1e-10)
