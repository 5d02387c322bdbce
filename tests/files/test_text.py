"""Each form of a text file gives the clean file's frame, or a message that names the cause and the option."""

import bz2
import gzip
import io
import lzma
import random
import re
import warnings
import zipfile

import polars as pl
import pyarrow as pa
import pytest

import svypolars as sv
from tests.samples import same

CLEAN = "id,place,w,y\n007,Köln,1.5,10\n012,Genève,2,\n130,Malmö,1250.25,-3\n"
EXPECTED = pl.DataFrame(
    {"id": ["007", "012", "130"], "place": ["Köln", "Genève", "Malmö"], "w": [1.5, 2, 1250.25], "y": [10, None, -3]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("people.csv", content)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="people.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sv.scan(tmp_path / name, **options).collect()

    return read


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons with decimal commas": EUROPEAN,
    "and with thousands": EUROPEAN.replace("1250", "1.250"),
    "quoted thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "titles": "Survey of 2020\nAll regions\n\n" + CLEAN,
    "padded titles": "Survey of 2020,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\n130", "\nid,place,w,y\n130"),
    "NA": CLEAN.replace("2,\n", "2,NA\n"),
    "dot": CLEAN.replace("2,\n", "2,.\n"),
    "Stata's .a": CLEAN.replace("2,\n", "2,.a\n"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_as_the_clean_file(read, form):
    same(read(FORMS[form]), EXPECTED)


def test_a_code_page_is_announced(read):
    with pytest.warns(sv.SurveyWarning, match="line 2.*Windows-1252.*--encoding"):
        same(read(CLEAN.encode("cp1252")), EXPECTED)
    same(read(CLEAN.encode("mac_roman"), encoding="mac_roman"), EXPECTED)


def test_a_type_follows_from_every_row(read):
    found = read("w,code\n" + "1,5\n" * 50_000 + "2.5,05\n")
    assert found.row(-1) == (2.5, "05")


def test_long_identifiers_keep_their_digits(read):
    ids = ["12345678901234567890123", "12345678901234567890124"]
    assert read("id,w\n" + "".join(f"{value},1\n" for value in ids))["id"].to_list() == ids


def test_na_among_words_is_a_value_until_declared(read):
    text = "country,w\nNA,1\nDE,2\nFR,-9\n"
    with pytest.warns(sv.SurveyWarning, match="'NA' is read as a value"):
        assert read(text)["country"][0] == "NA"
    assert read(text, null_values={"country": "NA", "w": -9}).rows() == [(None, 1), ("DE", 2), ("FR", None)]


def test_an_ambiguous_mark_is_settled_by_the_option(read):
    text = "g;w\na;1.234\nb;2.500\n"
    with pytest.raises(sv.SurveyError, match="'2.500' may have a decimal mark.*--decimal"):
        read(text)
    assert read(text, decimal=",")["w"].to_list() == [1234, 2500]
    assert read(text, decimal=".")["w"].to_list() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (CLEAN.encode() + b"131,\xff,1,2\n", {}, "not UTF-8 at line 5. Other lines are"),
        (CLEAN + "131,Oslo\n", {}, "Line 5"),
        (CLEAN + "131,Oslo,1,2,3\n", {}, "Line 5"),
        (CLEAN + '131,"Oslo,1,2\n', {}, "never closed"),
        ("1,2,3\n4,5,6\n", {}, "Cannot find the header"),
        ("w,w\n1,2\n", {}, "more than one column named 'w'"),
        ("a b c\n1 2 3\n", {}, "--separator"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cut short"),
        (b"\0\1\2\3" * 9 + b"\0" * 9, {"encoding": None}, "people.csv"),
        (CLEAN, {"types": {"place": "float"}}, "which is no number"),
        (CLEAN, {"types": {"plaec": "text"}}, "Did you mean 'place'?"),
        (CLEAN, {"sheet": 1}, "does not apply to csv files"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(read, content, options, message):
    with pytest.raises(sv.SurveyError, match=re.escape(message)):
        read(content, **options)


def test_a_clean_file_stays_a_scan_of_the_needed_columns(tmp_path):
    (path := tmp_path / "people [1].csv").write_text(CLEAN, encoding="utf-8")
    plan = sv.scan(path).select("w").explain()
    assert "people [1].csv" in plan
    assert "1/4 COLUMNS" in plan


def test_a_damaged_file_gives_a_frame_or_a_survey_error(read):
    rng, outcomes = random.Random(0), set()
    for _ in range(120):
        content = bytearray(rng.choice([CLEAN, EUROPEAN]).encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content))
            content[at : at + rng.randint(0, 9)] = rng.choice([b"", b'"', b",", b";", b"\n", b"\r", b"\xff", b"\0"])
        try:
            with warnings.catch_warnings(action="ignore", category=sv.SurveyWarning):
                outcomes.add(type(read(bytes(content))))
        except sv.SurveyError:
            outcomes.add(sv.SurveyError)
    assert outcomes == {pl.DataFrame, sv.SurveyError}
