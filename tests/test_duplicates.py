"""Duplicates and leaks, in features and in tables."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchscatter as ts
from torchscatter._detect import duplicates, partition
from torchscatter._detect.equal_rows import group_table

from .dirty import embedding


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def with_copies(x, sources, noise):
    """``x`` followed by noisy copies of some rows, and the row that each row repeats."""
    copies = x[sources] + noise * torch.randn(len(sources), x.shape[1])
    return torch.cat([x, copies]), torch.cat([torch.full((len(x),), -1), sources])


def repeated(search, x, classes=None):
    """``duplicate_of`` by one of the two searches alone, which is quicker than an audit."""
    classes = torch.zeros(len(x), dtype=torch.int64) if classes is None else classes
    result = search(lambda indices: x[indices], classes, lambda done: None)
    first = getattr(result, "first", result)
    return first.where(first != torch.arange(len(x)), -1)


@pytest.mark.parametrize("noise", [0, 1e-6, 0.3])
def test_groups_of_any_size_are_found_across_classes(noise, generator):
    x, labels = embedding(600, generator)
    sources = torch.tensor([3, 4, 4, *[7] * 15, *[9] * 150])
    x, expected = with_copies(x, sources, noise)
    labels = torch.cat([labels, labels[sources]])
    labels[600] = 0  # Its original is in class 3.
    found = ts.audit(x, classes=labels)
    assert found.duplicate_of.equal(expected)
    assert not found.keep[600:].any()
    assert found.to_frame().query("label_conflict").index.tolist() == [3, 600]
    assert "Labels conflict in 1 group." in str(found)


@pytest.mark.parametrize("views", [2, 20])
def test_a_data_set_in_which_every_row_has_near_duplicates(views, generator):
    x, labels = embedding(80, generator)
    x, expected = with_copies(x, torch.arange(80).repeat(views - 1), 0.1)
    assert repeated(duplicates.group_features, x, labels.repeat(views)).equal(expected)


@pytest.mark.parametrize(("classes", "labelled"), [(5, False), (5, True), (60, True)])
@pytest.mark.parametrize("spread", [0.3, 1e-3])
def test_a_tight_class_is_no_group_of_duplicates(classes, labelled, spread):
    labels = torch.arange(900) % classes
    x = torch.randn(classes, 160)[labels] + spread * torch.randn(900, 160)
    assert (repeated(duplicates.group_features, x, labels if labelled else None) < 0).all()


@pytest.mark.parametrize("dimension", [2, 5, 12, 160])
def test_chance_links_few_rows_in_any_intrinsic_dimension(dimension):
    x = 5 + torch.randn(2000, dimension) @ torch.randn(dimension, 160) / dimension**0.5
    assert (repeated(duplicates.group_features, x) >= 0).double().mean() < 0.01


def test_the_frames_of_a_video_are_thinned_but_not_reduced_to_one():
    time = torch.linspace(0, 60, 1500).unsqueeze(1)
    x = (time * torch.randn(160) + 6.3 * torch.rand(160)).cos()
    duplicate_of = repeated(duplicates.group_features, x)
    repeats = duplicate_of >= 0
    assert 0.8 < repeats.double().mean() < 0.98
    assert torch.cosine_similarity(x[repeats], x[duplicate_of[repeats]]).min() > 0.7


def test_the_partition_finds_what_all_pairs_find_with_a_part_of_the_work(monkeypatch, generator):
    x, expected = with_copies(embedding(3000, generator)[0], torch.arange(0, 3000, 10), 0.2)
    monkeypatch.setattr(partition, "_ALL_PAIRS", 100)
    monkeypatch.setattr(partition, "_CELL_SIZE", 64)
    assert repeated(duplicates.group_features, x).equal(expected)
    cells = list(partition.cells(lambda indices: x[indices] - x.mean(0), torch.randperm(len(x))))
    owners = torch.cat([cell.candidates[: cell.size] for cell in cells])
    assert owners.sort().values.equal(torch.arange(len(x)))
    assert sum(cell.size * len(cell.candidates) for cell in cells) < len(x) ** 2 / 5


@pytest.mark.parametrize("width", [3, 12, 60])
@pytest.mark.parametrize("noise", [0, 1e-7, 1e-4])
def test_a_table_has_equal_and_all_but_equal_rows_in_any_units(width, noise):
    x, expected = with_copies(torch.randn(500, width), torch.tensor([1, 2, *[8] * 40]), noise)
    units = torch.logspace(-6, 9, width, dtype=torch.float64)
    assert repeated(group_table, (x + 100) * units).equal(expected)


def test_similar_rows_of_a_table_count_only_on_request():
    x, expected = with_copies(torch.randn(500, 40), torch.arange(20), 0.2)
    found = ts.audit(x)
    assert (found.duplicate_of < 0).all()
    assert "Only equal or all but equal rows count" in str(found)
    assert ts.audit(x, duplicates="near").duplicate_of.equal(expected)
    with pytest.raises(ValueError, match="duplicates must be"):
        ts.audit(x, duplicates=True)


def test_near_duplicates_of_features_can_be_left_alone(generator):
    x, _ = with_copies(embedding(300, generator)[0], torch.arange(20), 0.2)
    x[-1] = x[50]
    assert ts.audit(x, duplicates="equal").duplicate_of.tolist() == [-1] * 319 + [50]


NATURAL = {
    "ratings": lambda: torch.randint(5, (2000, 5)),
    "rare flags": lambda: torch.rand(2000, 20) < 0.1,
    "one-hot": lambda: torch.eye(8)[torch.randint(8, (2000, 3))].flatten(1),
    "dependent columns": lambda: torch.randint(4, (2000, 1)) + (torch.rand(2000, 12) < 0.1),
    "a few patterns": lambda: torch.randint(2, (30, 40))[torch.randint(30, (2000,))],
    "rows of zeros": lambda: torch.randn(2000, 5).exp() * (torch.rand(2000, 1) < 0.7),
    "one dense column": lambda: torch.randn(5000, 1),
    "two dense columns": lambda: torch.randn(5000, 2),
    "a counter": lambda: torch.cat([torch.arange(5000)[:, None], torch.randint(2, (5000, 2))], 1),
    "tight clusters": lambda: torch.eye(3, 5).repeat(300, 1) + 1e-3 * torch.randn(900, 5),
}


@pytest.mark.parametrize("kind", NATURAL)
def test_rows_that_coincide_by_chance_are_no_duplicates(kind):
    assert (repeated(group_table, NATURAL[kind]().double()) >= 0).double().mean() < 0.005


def test_a_discrete_table_says_why_its_equal_rows_stay():
    x = torch.randint(3, (600, 4)).float()
    found = ts.audit(x, split=["train"] * 400 + ["test"] * 200)
    assert not found.leaks.any()
    assert f"{600 - len(x.unique(dim=0))} equal rows did not count" in str(found)


def test_a_wide_discrete_table_that_was_joined_to_itself():
    x, expected = with_copies(torch.randint(5, (400, 30)).float(), torch.arange(400), 0)
    assert repeated(group_table, x).equal(expected)


def test_missing_values_must_agree_and_unusable_rows_take_no_part():
    x = torch.randn(200, 6)
    x[[50, 51, 52]] = x[3].clone()
    x[[51, 52], 0] = torch.nan
    x[[0, 1]] = torch.inf
    found = ts.audit(x, detector=ts.OutlierDetector(missing="ignore"))
    assert {k: v for k, v in enumerate(found.duplicate_of.tolist()) if v >= 0} == {50: 3, 52: 51}


@pytest.mark.parametrize(
    ("names", "duplicate_of", "leaks"),
    [
        (["test", "train", "val", "train"], [1, -1, 1, 1], [0, 2]),
        (["Test", "Train", "val", "Train"], [1, -1, 1, 1], [0, 2]),
        (["fit", "check", "fit", "check"], [-1, 0, 0, 0], [1, 3]),
        ([2, 0, 2, 0], [-1, 0, 0, 0], [1, 3]),
    ],
)
def test_a_training_row_is_never_the_leak(names, duplicate_of, leaks):
    x = torch.randn(200, 6)
    x[:4] = x[0].clone()
    found = ts.audit(x, split=names * 50)
    assert found.duplicate_of.tolist() == duplicate_of + [-1] * 196
    assert found.leaks.nonzero()[:, 0].tolist() == leaks


def test_a_repeat_between_other_splits_is_a_duplicate_but_no_leak():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 5)))
    frame.iloc[80] = frame.iloc[40]
    split = pd.Series(["train"] * 30 + ["val"] * 30 + ["test"] * 30)
    found = ts.audit(frame, split=split[::-1])
    assert found.split.tolist() == split.tolist()
    assert found.duplicate_of[80] == 40
    assert not found.leaks.any()


@pytest.mark.parametrize("split", [["train"] * 9, "train", [None] * 50, [0.8] * 50])
def test_a_bad_split_is_refused(split):
    with pytest.raises((TypeError, ValueError), match="split must hold one name"):
        ts.audit(torch.randn(50, 3), split=split)
