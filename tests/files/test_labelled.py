"""Codes, labels, times and text in the files of SAS, SPSS and Stata."""

import datetime as dt
import struct

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import svypolars as sv
from svypolars.files.labelled import _as_stored

WRITERS = {
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "por": pyreadstat.write_por,
}


def save(path, values, **about):
    """A file of one column, X."""
    WRITERS[path.suffix[1:]](pd.DataFrame({"X": values}), path, **{key: {"X": item} for key, item in about.items()})
    return path


def column(path, **options):
    return sv.scan(path, **options).collect()["X"]


def patched(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))
    return path


def test_codes_and_labels_of_a_stata_float(tmp_path):
    frame = pd.DataFrame({"X": np.array([1, 88.8, 99_999_999], dtype="float32")})
    frame.to_stata(path := tmp_path / "a.dta", value_labels={"X": {1: "Low", 99_999_999: "Top"}})
    assert column(path, null_values=[88.8, 99_999_999]).to_list() == [1, None, None]
    assert column(path, null_values=88.8, labels=True).to_list() == ["Low", None, "Top"]
    assert column(path, null_values=[88.8, 99_999_999], labels=True).dtype == pl.Enum(["Low"])


def test_codes_and_labels_of_doubles_that_were_once_floats(tmp_path):
    values = np.array([0.1, 9.9], dtype="float32").astype(float)
    path = save(tmp_path / "a.sav", values, variable_value_labels={0.1: "Trace", 9.9: "Much"})
    assert column(path, labels=True).to_list() == ["Trace", "Much"]
    assert column(path, null_values=9.9).is_null().to_list() == [False, True]


def test_a_missing_code_in_a_short_sas_number(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"X": [1.5, 99.9]}), path, file_format_version=5)
    content = patched(path, b"\0\x08\0\x01X ", b"\0\x04\0\x01X ").read_bytes()
    path.write_bytes(content[:-80] + (content[-80:-76] + content[-72:-68]).ljust(80))
    assert 99.89 < column(path)[1] < 99.9
    assert column(path, null_values=99.9).to_list() == [1.5, None]
    for code in (99.9, -0.3, 9999, 8191):
        assert (
            _as_stored(code, "sas7bdat", "double", 3) == struct.unpack(">d", struct.pack(">d", code)[:3] + bytes(5))[0]
        )


@pytest.mark.parametrize(
    ("values", "missing"),
    [([2.0, 1, 8], [8, 9]), ([2.0, 1, 8], [{"lo": 7, "hi": 99}]), (["b", "a", "x"], ["x", "y"])],
)
def test_the_label_of_a_declared_missing_code_is_no_level(tmp_path, values, missing):
    codes = "abxy" if isinstance(values[0], str) else [1, 2, 8, 9]
    labels = dict(zip(codes, ["Yes", "No", "Refused", "Unsure"], strict=True))
    path = save(tmp_path / "a.sav", values, variable_value_labels=labels, missing_ranges=missing)
    answers = column(path, labels=True)
    assert (answers.dtype, answers.to_list()) == (pl.Enum(["Yes", "No"]), ["No", "Yes", None])


@pytest.mark.parametrize("codes", [[10.0, -1.0, 2.0], ["10", "-1", "2"]])
def test_levels_follow_their_codes(tmp_path, codes):
    path = save(
        tmp_path / "a.sav", codes, variable_value_labels=dict(zip(codes, ["Often", "Never", "Rarely"], strict=True))
    )
    assert column(path, labels=True).dtype == pl.Enum(["Never", "Rarely", "Often"])


def test_labels_of_a_question_that_only_one_wave_has(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"W": [1.0]}), tmp_path / "1.sav")
    save(tmp_path / "2.sav", [1.0], variable_value_labels={1: "Yes"})
    with pytest.warns(sv.SurveyWarning, match="'X' is not in"):
        assert column(tmp_path, columns=["X"], labels=True).to_list() == [None, "Yes"]


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_a_code_labelled_as_no_answer_is_not_silently_a_number(tmp_path, suffix):
    labels = {97: "97 or more", 98: "Don't know", 99: "Refused"}
    path = save(tmp_path / f"a.{suffix}", [40, 97, 99], variable_value_labels=labels)
    for options in ({}, {"labels": True}, {"null_values": {"X": 98}}):
        with pytest.warns(sv.SurveyWarning, match=r"'X' holds 99 \(Refused\), .*null_values=\{'X': \[99\]\}"):
            sv.scan(path, **options)
    assert column(path, null_values=99).to_list() == [40, 97, None]
    assert column(path, null_values={"X": []}).to_list() == [40, 97, 99]
    assert column(path, labels=["X"]).to_list() == ["40", "97 or more", "Refused"]


@pytest.mark.parametrize(
    ("suffix", "shown", "unit"),
    [("sav", "TIME8", 1), ("sav", "DTIME11", 1), ("xpt", "HHMM5.", 1), ("dta", "%tcHH:MM:SS", 1000)],
)
@pytest.mark.parametrize("longest", [7_200, 200_000])
def test_a_time_as_a_number_is_in_seconds(tmp_path, suffix, shown, unit, longest):
    path = save(tmp_path / f"a.{suffix}", [90.0 * unit, longest * unit, 99], variable_format=shown)
    for kind in ("float", "integer"):
        assert column(path, types={"X": kind}, null_values=99).to_list() == [90, longest, None]


@pytest.mark.parametrize(
    ("moment", "leaps"),
    [
        (dt.datetime(1972, 6, 30, 23, 59, 59), 0),
        (dt.datetime(1972, 7, 1), 1),
        (dt.datetime(2000, 1, 1), 22),
        (dt.datetime(2016, 12, 31, 23, 59, 59), 26),
        (dt.datetime(2016, 12, 31, 23, 59, 59), 27),
        (dt.datetime(2017, 1, 1), 27),
    ],
)
def test_stata_counts_leap_seconds_only_under_a_capital_c(tmp_path, moment, leaps):
    stored = [((moment - dt.datetime(1960, 1, 1)).total_seconds() + leaps) * 1000, None]
    for shown in ("%tC", "%-tCDDmonCCYY_HH:MM", "%tCHH:MM"):
        assert column(save(tmp_path / "a.dta", stored, variable_format=shown)).to_list() == [moment, None]
    assert column(save(tmp_path / "a.dta", stored, variable_format="%tc"))[0] == moment + dt.timedelta(seconds=leaps)


@pytest.mark.parametrize(
    ("suffix", "shown", "number", "value"),
    [
        *[("sav", shown, 86_400, dt.date(1582, 10, 15)) for shown in ("DATE11", "SDATE10", "JDATE7", "QYR8", "WKYR10")],
        ("sav", "YMDHMS19", 86_401, dt.datetime(1582, 10, 15, 0, 0, 1)),
        ("sav", "MTIME8", 61, dt.time(0, 1, 1)),
        ("sav", "WKDAY9", 3, 3),
        ("xpt", "DEUDFDD10.", 1, dt.date(1960, 1, 2)),
        ("xpt", "WEEKV9.", 1, dt.date(1960, 1, 2)),
        ("xpt", "TOD8.", 61, dt.time(0, 1, 1)),
        ("xpt", "TOD8.", 731 * 86_400 + 61, dt.datetime(1962, 1, 1, 0, 1, 1)),
        ("dta", "%tdCCYY-NN-DD", -1, dt.date(1959, 12, 31)),
        ("dta", "%tm", 720, 720),
    ],
)
def test_date_and_time_formats(tmp_path, suffix, shown, number, value):
    assert column(save(tmp_path / f"a.{suffix}", [float(number)], variable_format=shown)).item() == value


@pytest.mark.parametrize("suffix", ["xpt", "sav", "dta"])
def test_windows_text_in_a_description_does_not_stop_the_reading(tmp_path, suffix):
    path = patched(save(tmp_path / f"a.{suffix}", ["Zoë"], column_labels="Mother#s name"), b"r#s", b"r\x92s")
    assert column(path).to_list() == ["Zoë"]


@pytest.mark.parametrize("suffix", ["xpt", "sav"])
def test_windows_text_in_the_values_is_announced(tmp_path, suffix):
    path = patched(save(tmp_path / f"a.{suffix}", ["O#Neil"]), b"O#N", b"O\x92N")
    with pytest.warns(sv.SurveyWarning, match="Windows-1252"):
        assert column(path).to_list() == ["O’Neil"]
    assert column(path, encoding="cp1252").to_list() == ["O’Neil"]
    with pytest.raises(sv.SurveyError, match="encoding="):
        sv.scan(path, encoding="utf-8")


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_cut_anywhere_is_called_cut_short(tmp_path, suffix):
    content = (path := save(tmp_path / f"a.{suffix}", np.arange(200) + 0.5)).read_bytes()
    for size in (3, 100, len(content) // 2 + 1, len(content) - 101):
        path.write_bytes(content[:size])
        with pytest.raises(sv.SurveyError, match="cut short") as caught:
            sv.scan(path)
        assert "encoding" not in str(caught.value)


def test_a_stata_file_cut_within_its_labels_is_refused(tmp_path):
    path = save(tmp_path / "a.dta", [1], variable_value_labels={1: "Yes"})
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(sv.SurveyError, match="cut short"):
        sv.scan(path, labels=True)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_without_rows_keeps_its_columns(tmp_path, suffix):
    assert column(save(tmp_path / f"a.{suffix}", np.array([], dtype=float))).to_list() == []
