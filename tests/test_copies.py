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


@pytest.mark.parametrize("options", [{}, {"modes": "auto"}, {"modes": "auto", "normalize": True}])
def test_many_repeats_are_worth_one_row(options):
    rates = []
    for _ in range(6):
        x = torch.randn(30, 200).repeat(100, 1)
        detector = ts.OutlierDetector(**options).fit(x * (1 + 1e-7 * torch.randn_like(x)))
        rates.append(share(detector.predict(torch.randn(1000, 200))))
        assert share(detector.predict(3 * torch.randn(100, 200))) > 0.9
    assert np.mean(rates) < 0.05


def test_classes_of_one_repeated_row_stay_out_of_the_null():
    """As when a sampler balances rare classes. Their rows would all score zero."""
    x, y, new = views(600, 10, 1, 0, 2)
    rare = 50 + 10 * torch.randn(20, 10)
    x, y = torch.cat([x, rare.repeat(300, 1)]), torch.cat([y, 2 + torch.arange(20).repeat(300)])
    assert 0.025 < share(ts.OutlierDetector(0.05).fit(x, classes=y).predict(new)) < 0.09
    found = ts.audit(x, classes=y, detector=ts.OutlierDetector(0.05))
    assert 0.025 < share(found.flags[:600]) < 0.09


@pytest.mark.parametrize("normalize", [False, True])
def test_classes_that_differ_by_rounding_alone_are_refused(normalize):
    x = torch.randn(30, 200).repeat(40, 1) + 1e-7 * torch.randn(1200, 200)
    with pytest.raises(ValueError, match="rows of each class coincide"):
        ts.OutlierDetector(normalize=normalize).fit(x, classes=torch.arange(30).repeat(40))


@pytest.mark.parametrize("spread", [1e-4, 1e-3, 1e-2])
def test_features_that_have_collapsed_onto_their_classes(spread):
    centres = torch.randn(30, 200)
    x, new = centres.repeat(40, 1) + spread * torch.randn(2, 1200, 200)
    detector = ts.OutlierDetector(normalize=True).fit(x, classes=torch.arange(30).repeat(40))
    assert share(detector.p_value(new) > 0.01) > 0.96
    assert detector.predict(centres + 0.1 * torch.randn(30, 200)).all()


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
