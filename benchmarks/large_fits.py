"""The detector's time and memory on large tables, beside those of another checkout."""

import argparse
import functools
import subprocess
import sys
from pathlib import Path

import torch

import torchscatter as ts

from .timing import cost, header, row

# Rows, columns, classes, and the share of the cells that is missing.
CASES = {
    "50,000 x 512, 100 classes": (50_000, 512, 100, 0),
    "50,000 x 2048, 1000 classes": (50_000, 2048, 1000, 0),
    "100,000 x 32": (100_000, 32, 1, 0),
    "1,000,000 x 32": (1_000_000, 32, 1, 0),
    "100,000 x 50, 15% missing": (100_000, 50, 1, 0.15),
}


def table(n: int, p: int, classes: int, holes: float = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """Like a network's features if there are classes; otherwise Gaussian with a far cluster."""
    torch.manual_seed(0)
    x, labels, centres = torch.empty(n, p), torch.arange(n) % classes, 0.5 * torch.randn(classes, p)
    root = torch.linalg.qr(torch.randn(p, p)).Q / torch.arange(1, p + 1).unsqueeze(1) ** 0.75
    for rows, own in zip(x.split(1000), labels.split(1000), strict=True):  # no large temporary
        rows.normal_()[: 100 * (classes == 1)] += 10
        rows.copy_((rows + centres[own]).relu() if classes > 1 else rows @ root)
        rows[torch.rand(rows.shape) < holes] = torch.nan
    return x, labels


def measure(case: str) -> None:
    """Print the seconds of a fit, its extra memory over the input's, and the seconds to score."""
    (x, labels), (*_, classes, holes) = table(*CASES[case]), CASES[case]
    detector = ts.OutlierDetector(normalize=classes > 1, missing="ignore" if holes else "raise")
    seconds, peak = cost(
        functools.partial(detector.fit, x, classes=labels if classes > 1 else None)
    )
    print(seconds, peak / x.nbytes, cost(lambda: detector(x[:10_000]))[0])


def _in_checkout(folder: Path, case: str) -> list[float]:
    program = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); import torchscatter; sys.path.pop(0); "
        f"from benchmarks.large_fits import measure; measure({case!r})"
    )
    return list(map(float, subprocess.check_output([sys.executable, "-c", program]).split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, with its kernels built")
    against, columns = parser.parse_args().against, ["fit, s", "memory / input", "10,000 scores, s"]
    header("Rows in float32", ["table", *columns, *([*columns, "speed-up"] if against else [])])
    for case in CASES:
        found = _in_checkout(Path(__file__).parent.parent, case)
        other = _in_checkout(against, case) if against else []
        row(case, *found, *other, *([other[0] / found[0]] if against else []))


if __name__ == "__main__":
    main()
