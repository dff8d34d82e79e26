"""The formats of the callback's state.

Formats 1 and 2 hold the detector and a sample of features. Format 3 adds whether the features are
still pooled as in those two. Format 4 holds the false alarm rate, the recipes of the pooling and a
fingerprint of the weights.
"""

from typing import Any

from .. import _options

FORMAT = 4


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return a state of any format in the present one. What it did not hold is ``None``."""
    _options.check_format("OutlierScoring", state["format"], FORMAT)
    if state["format"] == FORMAT:
        return state
    released_format = 2 if state.get("old_pooling", True) else 3
    return {
        "format": FORMAT,
        "detector": state["detector"],
        "false_alarm_rate": None,
        "pooling": {
            "layers": None,
            "pool": None,
            "recipes": [],
            "released_format": released_format,
        },
        "weights": None,
        "sample": state["sample"],
    }
