"""A file of decisions, as the page, a spreadsheet or a person writes it."""

import pandas as pd
import pytest

import torchscatter as ts

from . import dirty
from .dirty import dirty_audit, dirty_table

CLASSES = ("café", "dog", "bird")
REVIEW = (
    "row,position,decision,new_label\r\n"
    "img5.jpg,5,keep,\r\n"
    "img10.jpg,10,drop,\r\n"
    "img30.jpg,30,relabel,café\r\n"
)
SAVED = {
    "as it is": REVIEW.encode(),
    "byte order mark": REVIEW.encode("utf-8-sig"),
    "semicolons in Windows-1252": REVIEW.replace(",", ";").encode("cp1252"),
    "tabs in UTF-16": REVIEW.replace(",", "\t").encode("utf-16"),
    "upper case": REVIEW.upper().encode(),
    "spaces": REVIEW.replace(",", " , ").replace("new_label", "New label").encode(),
    "old Mac lines": REVIEW.replace("\n", "").encode(),
    "a title and empty rows": f"sep=,\nMy review,,,\n\n{REVIEW},,,\n\n".encode(),
    "decimals": REVIEW.replace(",5,", ",5.0,").replace(",10,", ',"10,00",').encode(),
    "notes": REVIEW.replace("label\r", "label,notes\r").replace(",\r", ',,"a,\nb"\r').encode(),
    "two files joined": (REVIEW + REVIEW).encode(),
    "names alone": "decision,row,new_label\nkeep,img5.jpg\ndrop,img10.jpg\n,img11.jpg\n"
    "relabel,img30.jpg,café".encode(),
}


@pytest.fixture
def review(tmp_path):
    def apply(found, content):
        path = tmp_path / "review.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return found.apply_review(path)

    return apply


@pytest.mark.parametrize("form", SAVED)
def test_decisions_override_the_findings_of_their_rows_alone(form, review):
    found = dirty_audit(CLASSES)
    reviewed = review(found, SAVED[form])
    assert (reviewed.keep != found.keep).nonzero()[:, 0].tolist() == [5, 10, 30]
    assert (reviewed.labels != found.labels).nonzero()[0].tolist() == [30]
    assert (found.labels[30], reviewed.labels[30]) == ("dog", "café")
    assert found.wrong_labels[30]
    assert not reviewed.wrong_labels[30]
    assert reviewed.to_frame()["reason"].iloc[[5, 10, 30]].tolist() == ["", "review", ""]


def test_a_second_review_adds_to_the_first(review):
    reviewed = review(review(dirty_audit(CLASSES), REVIEW), "row,decision\nimg5.jpg,drop")
    assert reviewed.keep[[5, 10, 30]].tolist() == [False, False, True]
    assert "A review decided on 3 rows, and relabelled 1." in str(reviewed)


@pytest.mark.parametrize(
    ("classes", "cell", "label"),
    [
        ((-1, 0, 1), "'-1", -1),
        ((-1, 0, 1), "-1.0", -1),
        (("007", "008", "009"), "7", "007"),
        (("cat", "dog", "Cat"), "Cat", "Cat"),
        (("=a", "dog", "'=a"), "'=a", "=a"),
        (("=a", "dog", "'=a"), "''=a", "'=a"),
    ],
)
def test_a_label_is_found_as_a_spreadsheet_spells_it(classes, cell, label, review):
    reviewed = review(dirty_audit(classes, None), f"row,decision,new_label\n1,relabel,{cell}")
    assert reviewed.labels[1] == label


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("img1.jpg,1,maybe,", "Write keep, drop or relabel"),
        ("img1.jpg,1,relabel,", "exactly one of the classes"),
        ("img1.jpg,1,relabel,fish", "exactly one of the classes"),
        ("img1.jpg,1,keep,dog", "Make its decision relabel"),
        ("img1.jpg,300,keep,", "from 0 to 299"),
        ("img1.jpg,-1,keep,", "from 0 to 299"),
        ("img1.jpg,1.000,keep,", "from 0 to 299"),
        ("img1.jpg,2,keep,", "position 2 is 'img2.jpg'"),
        ("other.jpg,,keep,", "no row is named 'other.jpg'"),
        ("img5.jpg,5,drop,", "line 2 has another decision"),
        ("img1.jpg,1,relabel,big,dog", "has 5 cells"),
        ("img1.jpg,1", "ends before"),
        ('"img1.jpg,1,keep,', "quotation marks"),
    ],
)
def test_an_unreadable_line_is_named(line, problem, review):
    with pytest.raises(ValueError, match=f"line 6: .*{problem}"):
        review(dirty_audit(CLASSES), f"{REVIEW}\r\n{line}\r\n")


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (b"", "no header"),
        (b"img5.jpg,5,keep,", "no header"),
        (b"PK\x03\x04", "Save the review as CSV"),
        (b"row,decision,Decision\n", "line 1: two columns"),
        (b"row,decision,audit\nimg5.jpg,keep,id0123456789", "line 2: it belongs to the audit"),
    ],
)
def test_another_file_is_refused(content, problem, review):
    with pytest.raises(ValueError, match=problem):
        review(dirty_audit(), content)


def test_rows_that_share_a_name_are_told_apart(review):
    found = ts.audit(pd.DataFrame(dirty_table()[0].numpy(), index=[*range(150)] * 2))
    assert f"row 5 (position {dirty.OUTLIER})<" in found.to_html().html
    assert not review(found, "row,decision\n7 (position 157),drop").keep[157]
    with pytest.raises(ValueError, match="line 2: no row is named '7'"):
        review(found, "row,decision\n7,drop")
    with pytest.raises(ValueError, match="line 2: this audit has no classes"):
        review(found, "position,decision,new_label\n7,relabel,cat")
