"""A progress bar for work that may take long."""

import sys
from typing import Any

from tqdm import tqdm

_DELAY = 2.0  # seconds; work that ends sooner shows nothing


def progress_bar(description: str, **options: Any) -> tqdm:
    """It shows on a terminal or in a notebook, and stays out of a log."""
    # A notebook's stream is no terminal, but it does redraw a line.
    hidden = False if "ipykernel" in sys.modules else None
    return tqdm(desc=description, disable=hidden, delay=_DELAY, leave=False, miniters=0, **options)
