"""Each form of a text file gives the clean file's frame, or a message that names the cause and the option."""

import bz2
import errno
import gzip
import io
import lzma
import pickle
import random
import re
import warnings
import zipfile

import polars as pl
import pyarrow as pa
import pytest

import svypolars as sv
from svypolars.files import delimited, sources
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
        (CLEAN + "131,Os", {}, "may be cut short"),
        (CLEAN.encode()[:-13], {}, "middle of a character, so it was cut short"),
        (CLEAN.encode("utf-8-sig")[:-13], {}, "middle of a character"),
        (CLEAN.encode("utf-16")[:-3], {}, "cut short"),
        ("町\n東京".encode("shift_jis")[:-1], {"encoding": "shift_jis"}, "cut short"),
        (CLEAN.replace("Genève", "Gen\0ve"), {}, "line 3 has a zero byte"),
        ("".encode("utf-16"), {}, "is empty"),
        ("".encode("utf-8-sig"), {}, "is empty"),
        ("", {"format": "csv"}, "is empty"),
        ("\r\n \r\n", {}, "no header and no rows"),
        (CLEAN, {"skip_rows": 9}, "no rows after those of skip_rows=9"),
        (CLEAN, {"skip_rows": 2**64}, "the limit"),
        (CLEAN, {"skip_footer": 4}, "fewer than skip_footer=4"),
        (CLEAN, {"skip_footer": -1}, "at least 0"),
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


def test_a_last_letter_of_a_code_page_is_not_taken_for_a_cut(read):
    with pytest.warns(sv.SurveyWarning, match="Windows-1252"):
        assert read("w,drink\n1,thé".encode("cp1252")).row(0) == (1, "thé")


def test_the_separator_is_found_below_a_long_preamble(read, monkeypatch):
    monkeypatch.setattr(delimited, "_SAMPLE_BYTES", 200)
    same(read("a note\n" * 100 + EUROPEAN, skip_rows=100), EXPECTED)


def test_a_cause_in_many_columns_and_files_is_one_warning(tmp_path):
    header = ",".join(f"{kind}{number}" for kind in "tn" for number in range(20))
    rows = (",".join([word] * 20 + [number] * 20) for word, number in (("oui", "1"), ("é", "2"), ("NA", "many")))
    text = "\n".join([header, *rows])
    for wave in range(3):
        (tmp_path / f"{wave}.csv").write_text(text, encoding="cp1252")
    with pytest.warns(sv.SurveyWarning) as caught:
        sv.scan(tmp_path)
    encoding, code, stray = (str(warning.message) for warning in caught)
    assert re.search("0.csv is not UTF-8.*1.csv.*2.csv", encoding)
    assert re.search("'t0'.*'NA'.*'t1'.* and 7 more", code)
    assert re.search("'n0'.*'many'.*'n1'", stray)


@pytest.mark.parametrize("form", ["gzip", "zip", "utf-16", "titles"])
def test_a_full_temporary_folder_is_named_as_the_cause(read, monkeypatch, form):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sources.Source, "copy_in", no_room)
    with pytest.raises(sv.SurveyError, match="no room.*TMPDIR"):
        read(FORMS[form])


@pytest.mark.parametrize("form", ["gzip", "utf-16", "titles"])
def test_a_design_on_a_temporary_copy_can_be_pickled(read, tmp_path, form):
    read(FORMS[form])
    copy = pickle.loads(pickle.dumps(sv.design(sv.scan(tmp_path / "people.csv"), weights="w")))
    assert copy.count()["estimate"].item() == pytest.approx(1253.75)


def test_a_large_temporary_copy_outlasts_its_folder(read, monkeypatch):
    monkeypatch.setattr(sources, "_MOST_HELD", 0)
    same(read(FORMS["gzip"]), EXPECTED)


def test_dates_with_dots_are_not_taken_for_faulty_numbers(read):
    assert read("day,w\n15.01.2024,1\n20.11.2024,2\n")["day"].to_list() == ["15.01.2024", "20.11.2024"]


def test_numbers_with_a_trailing_minus_are_announced(read):
    with pytest.warns(sv.SurveyWarning, match="because of '5-'"):
        read("y,w\n5-,1\n30-,2\n")
