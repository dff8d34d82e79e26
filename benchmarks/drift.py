"""How often drift alarms on batches of CLINC150 requests, beside kernel MMD."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchscatter as ts

from .encoders import TEXT_ENCODERS, Splits, features
from .timing import header, row

REFERENCE = 800
BATCH = 400
LEVEL = 0.01
PERMUTATIONS = 199


def mmd(reference: Tensor, batch: Tensor) -> float:
    """The permutation p-value of kernel MMD (Gretton et al., 2012), at the median bandwidth."""
    rows = normalize(torch.cat([reference, batch]))
    squares = torch.cdist(rows, rows).square()
    kernel = (-squares / squares[::7, ::7].median()).exp()
    signs = torch.full((len(rows),), -1 / len(batch))
    signs[: len(reference)] = 1 / len(reference)
    shuffled = torch.stack(
        [signs, *(signs[torch.randperm(len(rows))] for _ in range(PERMUTATIONS))]
    )
    statistics = (shuffled @ kernel * shuffled).sum(1)
    return (statistics >= statistics[0]).double().mean().item()


def changes(data: Splits) -> dict[str, Callable[[Tensor], Tensor]]:
    """Each makes a batch from shuffled indices of the test rows that are not in the reference."""

    def with_unseen(share: float) -> Callable[[Tensor], Tensor]:
        count = round(share * BATCH)
        return lambda free: torch.cat(
            [
                data.test[free[: BATCH - count]],
                data.unseen[torch.randperm(len(data.unseen))[:count]],
            ]
        )

    def other_mix(free: Tensor) -> Tensor:
        weights = torch.where(data.test_labels[free] % 5 == 0, 3.0, 1.0)
        return data.test[free[torch.multinomial(weights, BATCH)]]

    return {
        "none": with_unseen(0),
        "3% unseen intents": with_unseen(0.03),
        "10% unseen intents": with_unseen(0.1),
        "a fifth of the intents at three times the weight": other_mix,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clinc", type=Path, required=True, help="the folder of data_full.json")
    parser.add_argument("--batches", type=int, default=30, help="of each change")
    parser.add_argument("--clean-batches", type=int, default=200)
    args = parser.parse_args()
    torch.manual_seed(0)
    data = features(TEXT_ENCODERS[0], args.clinc)
    detector = ts.OutlierDetector(normalize=True).fit(data.train, classes=data.train_labels)

    columns = ["change", "drift", "outliers", "bulk", "classes", "kernel MMD"]
    header(f"Batches of {BATCH} that alarm at 1%, against {REFERENCE} new rows each, in %", columns)
    for name, make_batch in changes(data).items():
        p_values = []
        for _ in range(args.clean_batches if name == "none" else args.batches):
            order = torch.randperm(len(data.test))
            reference = data.test[order[:REFERENCE]]
            batch = make_batch(order[REFERENCE:])
            found = detector.calibrate(reference).drift(batch)
            p_values.append([found.p_value, *found.parts.values(), mmd(reference, batch)])
        row(name, *(100 * (np.array(p_values) <= LEVEL).mean(0)).tolist())

    detector.calibrate(data.test)
    start = time.perf_counter()
    detector.drift(data.train[torch.randperm(len(data.train))[:10_000]])
    print(f"\n10,000 rows against {len(data.test)}: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    main()
