"""A progress bar for work that may take long."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from scipy import special
from torch import Tensor
from tqdm import tqdm

from .operators import unrecorded

_DELAY = 2.0  # seconds; work that ends sooner shows nothing


def progress_bar(description: str, **options: Any) -> tqdm:
    """It shows on a terminal or in a notebook, and stays out of a log."""
    # A notebook's stream is no terminal, but it does redraw a line.
    hidden = False if "ipykernel" in sys.modules else None
    return tqdm(desc=description, disable=hidden, delay=_DELAY, leave=False, miniters=0, **options)


@contextlib.contextmanager
def stages(description: str, count: int, like: Tensor) -> Iterator[Any]:
    """A bar to update after each stage of work in which no global setting has a say."""
    bar = progress_bar(description, total=count, bar_format="{desc}: |{bar}| {elapsed}")
    with bar, unrecorded(like), special.errstate(all="ignore"):
        yield bar
