"""Users' text in a summary or on a page, where it must stay text and keep its own direction."""

import html
import re
import unicodedata

MAX_NAME = 80  # characters of a label or of a row's name
MAX_TEXT = 600  # characters of a sample

# Embeddings, overrides and isolates. One that is left open would reorder the words after it.
_DIRECTION_CONTROLS = re.compile("[\u202a-\u202e\u2066-\u2069]")
_ISOLATE = "\u2068"
_END_OF_ISOLATE = "\u2069"


def shortened(value: object, length: int = MAX_NAME) -> str:
    """With its middle left out if it is too long, since the end of a path says the most."""
    whole = _DIRECTION_CONTROLS.sub("", str(value))
    if len(whole) <= length:
        return whole
    return f"{whole[: length // 2]}…{whole[-(length // 2) :]}"


def isolated(value: object) -> str:
    """A name for plain text. If it runs right to left, its neighbours keep their order."""
    name = " ".join(shortened(value).splitlines())
    if any(unicodedata.bidirectional(character) in ("R", "AL", "AN") for character in name):
        return f"{_ISOLATE}{name}{_END_OF_ISOLATE}"
    return name


def label_html(value: object) -> str:
    """A label as HTML."""
    return f"<bdi>{html.escape(shortened(value))}</bdi>"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"
