"""CSV as spreadsheets treat it: cells that must not run, and files that they have saved."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

_SEPARATORS = ",;\t|"
# A formula can start a cell, or follow what another locale takes for the end of one. The last
# four signs are the full-width forms. An apostrophe is escaped too, so that no two texts collide.
_FORMULA = re.compile(r"""(^|[,;\t\r\n])(?=[\s"]*[=+\-@'\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r\n])""")
_BYTE_ORDER_MARKS = (  # That of UTF-32 starts with that of UTF-16, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods, and .xls


class Record(NamedTuple):
    """A line below the header."""

    line: int  # from 1, as an editor counts
    cells: dict[str, str]  # by the name of the column, in the form of ``column_name``


def line_error(path: Path, line: int, problem: str) -> ValueError:
    """The error for a line that cannot be read."""
    return ValueError(f"{path}, line {line}: {problem}")


def inert(text: str) -> str:
    """The text, with an apostrophe wherever a spreadsheet could start a formula."""
    return _FORMULA.sub(lambda match: match[0] + "'", text)


def loosely(text: str) -> str:
    """What is left of a text if letter case, spacing and the form of accents do not count."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def column_name(text: str) -> str:
    """In lower case, with underscores between its words."""
    return "_".join(re.findall(r"[^\W_]+", loosely(text)))


def whole_number(text: str) -> int | None:
    """Read 1234 also as 1234.0 or 1,234. ``None`` for anything else, or for 1.000."""
    text = loosely(text).removeprefix("'").replace("\u2212", "-")
    plain = re.fullmatch(r"([+-]?\d+)([.,]00?)?", text)
    if plain:
        return int(plain[1])
    grouped = re.fullmatch(r"([+-]?[1-9]\d{0,2}(?:[,.' \u2019]\d{3})+)([.,]00?)?", text)
    if grouped and not re.fullmatch(r"[+-]?\d+[.,]000", text):
        return int(re.sub(r"[^\d-]", "", grouped[1]))
    return None


def records(path: Path, required: str, known: Collection[str]) -> Iterator[Record]:
    """The lines that are not empty, below the first one that names the column ``required``.

    Only the ``known`` columns are kept, so a person may add others.
    """
    lines = io.StringIO(_decode(path), newline="").readlines()
    start, separator, header = _find_header(path, lines, required, known)
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells[len(header) :]):
                problem = f"it has {len(cells)} cells, but the header has {len(header)}."
                raise line_error(path, line, f"{problem} Quote a cell that holds {separator!r}.")
            named = {k: cell for k, cell in zip(header, cells, strict=False) if k in known}
            repeats_header = column_name(named.get(required, "")) == required
            if any(cell.strip() for cell in named.values()) and not repeats_header:
                yield Record(line, named)
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise line_error(path, line, f"{error}. Check its quotation marks.") from None


def _decode(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith(_WORKBOOK_STARTS):
        raise ValueError(f"{path} is a workbook or an archive. Save the review as CSV.")
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:  # This is what Excel's plain "CSV" writes in western locales.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.removesuffix("\x1a")  # Old Windows programs end a file with this.


def _find_header(
    path: Path, lines: list[str], required: str, known: Collection[str]
) -> tuple[int, str, list[str]]:
    """The number of the header's line, the separator, and the names of the columns."""
    for number, line in enumerate(lines, 1):
        for separator in _SEPARATORS:
            header = [column_name(cell) for cell in line.split(separator)]
            found = [name for name in header if name in known]
            if required in found and len(found) > 1:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                if len(set(found)) < len(found):
                    raise line_error(path, number, "two columns have the same name. Rename one.")
                return number, separator, [column_name(cell) for cell in cells]
    problem = f"no header names the columns 'row' and {required!r}. Pass the page's CSV file."
    raise line_error(path, 1, problem)
