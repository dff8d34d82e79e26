"""The page of an audit: what it holds, and a review on it in Chromium."""

import base64
import csv
import dataclasses
import html
import io
import re

import numpy as np
import pytest
import torch
from PIL import Image

import torchscatter as ts

from . import dirty
from .browser import CHROMIUM, Browser
from .dirty import dirty_audit, dirty_table

HOSTILE = '<img src=x onerror="document.title=1"></script><!--<script>&amp;'
RAMP = np.linspace(0, 1, 1024).reshape(32, 32)


def rows_by_section(found, **options):
    sections = re.findall(
        r'<section id="(\w+)"(.*?)</section>', found.to_html(**options).html, re.S
    )
    return {key: list(map(int, re.findall(r'data-row="(\d+)"', part))) for key, part in sections}


def on_page(picture):
    page = dirty_audit().to_html(show=lambda _: picture, limit=1).html
    return Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', page)[1])))


def test_each_row_is_reviewed_in_one_section():
    found = dirty_audit()
    sections = rows_by_section(found)
    assert sections["outliers"][0] == dirty.OUTLIER
    assert sections["leaks"] == [dirty.LEAKED, dirty.LEAK]
    assert sections["duplicates"] == [*dirty.CONFLICTING, dirty.ORIGINAL, dirty.DUPLICATE]
    assert sections["wrong_labels"] == [dirty.WRONG]
    rows = [row for some in sections.values() for row in some]
    assert len(rows) == len(set(rows))
    assert set(rows) >= {*dirty.CROWD, *(~found.keep).nonzero()[:, 0].tolist()}


def test_a_crowd_of_outliers_is_one_finding_even_if_not_all_of_it_fits():
    found = dirty_audit()
    flags = found.flags.index_fill(0, torch.tensor(dirty.CROWD), True)
    sections = rows_by_section(dataclasses.replace(found, flags=flags), limit=16)
    assert set(sections["crowds"]) < set(dirty.CROWD)
    assert not set(sections["outliers"]) & set(dirty.CROWD)


def test_a_section_has_at_most_limit_rows_and_says_so():
    x = torch.randn(600, 6)
    x[300:500] = x[:200]
    x[500:] = x[0]
    found = ts.audit(x, detector=ts.OutlierDetector(0.3))
    sections = rows_by_section(found, limit=20)
    assert len(sections["outliers"]) == len(sections["duplicates"]) == 20
    assert "the first 8 of 200 groups" in found.to_html(limit=20).html
    assert len(rows_by_section(found, limit=1000)["duplicates"]) == 500
    with pytest.raises(ValueError, match="limit must be at least 1"):
        found.to_html(limit=0)


@pytest.mark.parametrize(
    "picture",
    [
        Image.fromarray((RAMP * 65535).astype(np.uint16)),
        Image.fromarray((RAMP * 4095).astype(np.int32)),
        Image.fromarray(RAMP.astype(np.float32)),
        (RAMP * 65535).astype(">u2"),
        torch.tensor(RAMP).expand(3, 32, 32).bfloat16(),
        torch.tensor(255 * RAMP).round().byte()[None],
        4 * RAMP - 2,
        np.dstack([RAMP * 255] * 3 + [np.ones((32, 32))]),
    ],
)
def test_a_ramp_of_any_depth_runs_from_black_to_white(picture):
    assert np.abs(np.asarray(on_page(picture).convert("L")) - 255 * RAMP).max() <= 1.5


def test_a_dark_picture_stays_dark():
    assert np.asarray(on_page(torch.full((3, 8, 8), 10, dtype=torch.uint8))).max() == 10


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_black_ink_shows_on_a_transparent_ground(mode):
    picture = Image.new("RGBA", (16, 16), (0, 0, 0, 0))
    picture.paste((0, 0, 0, 255), (0, 0, 8, 16))
    file = io.BytesIO()
    picture.convert(mode).save(file, "PNG")
    shown = np.asarray(on_page(Image.open(file)).convert("L"))
    assert shown[:, :8].max() == 0
    assert shown[:, 8:].min() > 150


def test_a_photograph_is_upright_and_small_and_the_original_is_left_alone():
    exif = Image.Exif()
    exif[0x112] = 6  # The camera was turned by a quarter.
    file = io.BytesIO()
    Image.effect_noise((1024, 512), 60).save(file, "JPEG", exif=exif)
    photograph = Image.open(file)
    shown = on_page(photograph)
    assert (shown.size, shown.format, dict(shown.getexif())) == ((128, 256), "JPEG", {})
    assert photograph.size == (1024, 512)


@pytest.mark.parametrize("length", [10, 500])
def test_a_broken_picture_gets_a_placeholder(length):
    file = io.BytesIO()
    Image.effect_noise((64, 64), 60).save(file, "JPEG")

    def show(row):
        return Image.open(io.BytesIO(file.getvalue()[: length if row == dirty.OUTLIER else None]))

    with pytest.warns(UserWarning, match=r"1 of its rows.*row img5\.jpg"):
        page = dirty_audit().to_html(show=show, limit=2).html
    assert page.count("Cannot show row img5.jpg<") == 1
    assert "<img" in page


def test_a_batch_in_place_of_a_picture_is_an_error():
    with pytest.raises(ValueError, match=r"shape \(2, 3, 8, 8\)"):
        on_page(torch.zeros(2, 3, 8, 8))


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    if CHROMIUM is None:
        pytest.skip("no Chromium")
    running = Browser(tmp_path_factory.mktemp("chromium"))
    yield running
    running.close()


@pytest.fixture
def browser(chromium):
    yield chromium
    errors = chromium.seen("Runtime.exceptionThrown")
    chromium.evaluate("localStorage.clear()")
    assert not errors


def opened(browser, found, folder, width=1280, **options):
    found.to_html(folder / "page.html", **options)
    browser.open(folder / "page.html", width)


def card(row):
    return f'.card[data-row="{row}"]'


def test_a_review_by_mouse_survives_a_reload_and_is_applied(browser, tmp_path):
    found = dirty_audit()
    opened(browser, found, tmp_path)
    browser.click(f"{card(dirty.OUTLIER)} [data-decision=keep]")
    browser.click(f"{card(dirty.WRONG)} [data-decision=relabel]")
    browser.click(f"{card(dirty.ORIGINAL)} [data-decision=relabel]")
    browser.choose(f"{card(dirty.ORIGINAL)} select", "bird")
    for _ in range(2):  # A second click takes the decision back.
        browser.click(f"{card(dirty.LEAK)} [data-decision=keep]")
    browser.click("[data-crowd='0']")
    browser.reload()
    assert browser.each("#status", "e.textContent") == [f"{3 + len(dirty.CROWD)} decisions"]
    assert browser.each(".card select", "e.selectedOptions[0].text") == ["bird", "cat"]

    reviewed = found.apply_review(browser.download("#download"))
    expected = found.keep
    expected[[dirty.OUTLIER, dirty.WRONG]] = True
    expected[dirty.CROWD] = False
    assert reviewed.keep.equal(expected)
    assert reviewed.labels[[dirty.WRONG, dirty.ORIGINAL]].tolist() == ["cat", "bird"]

    opened(browser, dirty_audit(name=None), tmp_path)
    assert browser.each("#status", "e.textContent") == ["0 decisions"]


def test_pages_the_filter_and_the_keyboard(browser, tmp_path):
    x, labels, _ = dirty_table()
    found = ts.audit(x, classes=labels, detector=ts.OutlierDetector(0.25))
    rows = rows_by_section(found)["outliers"]
    assert len(rows) > 26

    def visible():
        return browser.each("#outliers .card", "Number(e.dataset.row)")

    opened(browser, found, tmp_path)
    assert visible() == rows[:24]
    browser.click("#outliers [data-step='1']")
    assert visible() == rows[24:48]
    browser.choose("#filter", "1")
    assert visible() == [row for row in rows if labels[row] == 1][:24]
    browser.choose("#filter", "All classes")

    browser.press("ArrowRight", "d", "K", "k", "ArrowLeft", "u", *["ArrowRight"] * 22, "k")
    assert visible() == rows[24:48]
    lines = browser.download("#download").read_text("utf-8-sig").splitlines()
    decisions = {int(line["row"]): line["decision"] for line in csv.DictReader(lines)}
    assert decisions == {rows[0]: "drop", rows[1]: "keep", rows[24]: "keep"}


def test_a_label_is_chosen_by_keyboard(browser, tmp_path):
    found = dirty_audit()
    opened(browser, found, tmp_path)
    browser.evaluate(f"document.querySelector('{card(dirty.ORIGINAL)}').focus()")
    browser.press("r", "ArrowDown", "Enter", "ArrowRight", "k")
    reviewed = found.apply_review(browser.download("#download"))
    assert reviewed.labels[dirty.ORIGINAL] == "bird"
    assert reviewed.keep[dirty.DUPLICATE]


@pytest.mark.parametrize("name", ["=1+{}", ' @a;-b,"+{}"\n=c', "\t{}"])
def test_no_cell_starts_a_formula_whatever_the_separator(name, browser, tmp_path):
    found = dirty_audit(('=HYPERLINK("x")', "dog", "bird"), name)
    opened(browser, found, tmp_path)
    browser.click(f"{card(dirty.WRONG)} [data-decision=relabel]")
    path = browser.download("#download")
    for piece in re.split("[,;\t\n]", path.read_text("utf-8-sig")):
        assert not piece.lstrip(' "').startswith(("=", "+", "-", "@"))
    assert found.apply_review(path).labels[dirty.WRONG] == '=HYPERLINK("x")'


@pytest.mark.parametrize("width", [1280, 340])
def test_text_stays_text_and_the_page_fits_and_loads_nothing(width, browser, tmp_path):
    found = dirty_audit(tuple(f"{HOSTILE}{k}" for k in range(3)), HOSTILE + "{}")
    samples = (torch.randn(3, 9, 9), HOSTILE + "w" * 900, Image.new("L", (9, 9)))
    opened(browser, found, tmp_path, width, show=lambda row: samples[row % 3])
    assert browser.evaluate("document.title") == "Audit of 300 rows in 3 classes"
    assert browser.each("html", "e.scrollWidth - e.clientWidth") == [0]
    assert set(browser.each("img", "e.naturalWidth")) == {9}
    caption = browser.each(f"{card(dirty.OUTLIER)} figcaption", "e.innerText")[0]
    assert caption.startswith(f"row {HOSTILE}5\nLabel: {HOSTILE}2\n")
    assert re.search(r"1 clean row in (a million|[\d,]+) is this odd", caption)
    original, leak = browser.each("#leaks .card", "e.getBoundingClientRect().toJSON()")
    assert original["top"] == leak["top"]
    assert original["right"] < leak["left"]
    addresses = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
    assert [url for url in addresses if not url.startswith("data:")] == [
        (tmp_path / "page.html").as_uri()
    ]


def test_right_to_left_text_keeps_its_place(browser, tmp_path):
    opened(browser, dirty_audit(("חתול", "כלב\u202e", "طائر"), "קובץ{}"), tmp_path)
    left_edges = """[...e.textContent.matchAll(/קובץ/g)].map(match => {
        const range = new Range();
        range.setStart(e.firstChild, match.index);
        range.setEnd(e.firstChild, match.index + 1);
        return range.getBoundingClientRect().left;
    })"""
    leaders = max(browser.each("li", left_edges), key=len)
    assert len(leaders) > 1
    assert leaders == sorted(leaders)
    assert browser.each(f"{card(dirty.WRONG)} bdi", "e.textContent") == ["כלב", "train", "חתול"]


def test_a_review_in_a_notebooks_frame(browser, tmp_path):
    """The frame is sandboxed, so the page has no storage. It must work, and say so."""
    found = dirty_audit()
    page = found.to_html()
    assert html.escape(page.html) in found._repr_html_()
    page.html += """<script>
        document.querySelector("[data-decision=keep]").click();
        parent.postMessage(document.getElementById("status").textContent, "*");
    </script>"""
    listener = "<script>told = new Promise(done => onmessage = e => done(e.data))</script>"
    (tmp_path / "notebook.html").write_text(listener + page._repr_html_(), "utf-8")
    browser.open(tmp_path / "notebook.html")
    assert browser.evaluate("told") == "1 decision, lost on reload unless downloaded"
