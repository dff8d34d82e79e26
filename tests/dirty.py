"""Small data sets with known faults, for the tests of the audit."""

import functools

import numpy as np
import pandas as pd
import torch

import torchscatter as ts

CLASSES = ("cat", "dog", "bird")
OUTLIER = 5
WRONG = 30  # a cat that is labelled as a dog
ORIGINAL = 10
DUPLICATE = 100
LEAKED = 20
LEAK = 281
CONFLICTING = (40, 42)
CROWD = range(122, 212, 3)


def dirty_table():
    """300 rows, their classes as numbers, and their splits. The last 50 rows are for testing."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(300) % 3
    x = torch.randn(300, 6, generator=generator) + 12 * torch.eye(3, 6)[labels]
    x[OUTLIER, 3] += 60
    x[CROWD, 5] += 14
    x[DUPLICATE] = x[ORIGINAL]
    x[LEAK] = x[LEAKED]
    x[CONFLICTING[1]] = x[CONFLICTING[0]]
    labels[WRONG] = 1
    return x, labels, ["train"] * 250 + ["test"] * 50


@functools.cache
def dirty_audit(classes=CLASSES, name="img{}.jpg"):
    """The audit of that table, with these names for its classes and, unless None, its rows."""
    x, labels, split = dirty_table()
    if name is not None:
        x = pd.DataFrame(x.numpy(), index=[name.format(k) for k in range(len(x))])
    return ts.audit(x, classes=np.array(classes, dtype=object)[labels], split=split)


def embedding(n, generator, classes=5, p=160):
    """Rows like an encoder's, and their classes."""
    labels = torch.arange(n) % classes
    centres = 0.7 * torch.randn(classes, p, generator=generator)
    return 1 + centres[labels] + torch.randn(n, p, generator=generator), labels
