"""Files as statistical agencies and survey tools ship them."""

import datetime as dt
import gzip
import random
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import svypolars as sv
from svypolars.files import shapes, sources
from svypolars.limits import group_limits
from tests.samples import ROOT, close, design, same, short_and_long

HERE, PUBLIC = Path(__file__).parent, ROOT.parent / "shared/files"
CODEBOOK = """<?xml version="1.0"?><codeBook xmlns="ddi:codebook:2_5">
<fileDscr><fileTxt><fileName>usa_1.dat</fileName><fileType charset="ISO-8859-1"/></fileTxt></fileDscr><dataDscr>
<var name="PERWT" dcml="2"><location StartPos="1" EndPos="6"/><varFormat type="numeric"/></var>
<var name="SEX"><location StartPos="7" EndPos="7"/><catgry><catValu>1</catValu><labl>Male</labl></catgry>
<catgry><catValu>2</catValu><labl>Female</labl></catgry><catgry><catValu>9</catValu><labl>NIU</labl></catgry></var>
<var name="PLACE"><location StartPos="8" EndPos="10"/><varFormat type="character"/></var>
<var name="INCOME"><location StartPos="11" EndPos="14"/></var></dataDscr></codeBook>"""
LINES = "01234520070100\n0000501Zoé-020\n1000009   9999\n"


def read(path, **options):
    return sv.scan(path, **options).collect().to_dict(as_series=False)


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


@pytest.fixture
def extract(tmp_path):
    (tmp_path / "usa_1.dat.gz").write_bytes(gzip.compress(LINES.encode("latin1")))
    return written(tmp_path / "usa_1.xml", CODEBOOK)


@pytest.mark.parametrize("name", ["usa_1.xml", "usa_1.dat.gz"])
def test_an_ipums_extract(extract, name):
    assert read(extract.with_name(name), labels=True, null_values={"SEX": 9, "INCOME": 9999}) == {
        "PERWT": [123.45, 0.5, 1000],
        "SEX": ["Female", "Male", None],
        "PLACE": ["007", "Zoé", None],
        "INCOME": [100, -20, None],
    }


def test_an_extract_that_is_cut_short_is_refused(extract):
    extract.with_name("usa_1.dat.gz").write_bytes(gzip.compress(LINES[:-3].encode("latin1")))
    with pytest.raises(sv.SurveyError, match="Line 3 .* does not fit"):
        sv.scan(extract)


def test_fixed_width_gives_the_answers_of_the_same_rows_in_memory(tmp_path, people):
    rows = people.select("h", "c", "g", pl.col("w", "y").round(3))
    lines = (f"{h:3}{c:02}{g}{round(w * 1000):08}{y:9.3f}\r\n" for h, c, g, w, y in rows.rows())
    layout = {"h": [1, 3], "c": [4, 5], "g": [6, 6], "w": [7, 14, 3], "y": [15, 23]}
    path = written(tmp_path / "s.txt", "".join(lines))
    found, expected = (
        design(data)
        .rake({"g": {"a": 5, "b": 6, "c": 7}})
        .to_replicates()
        .filter(pl.col("y") > 0)
        .group_by("g")
        .mean("y")
        for data in (sv.scan(path, layout=layout), rows)
    )
    same(found, expected)
    for wrong, message in (({"g": [6, 6, 1]}, "no number"), ({"g": [6, 2]}, "in that order"), ({"g": [90, 91]}, "fit")):
        with pytest.raises(sv.SurveyError, match=message):
            sv.scan(path, layout=wrong)


@pytest.mark.filterwarnings("ignore::svypolars.SurveyWarning")
@pytest.mark.parametrize("trials", short_and_long(75, 300))
def test_any_codebook_gives_rows_or_a_survey_error(extract, trials):
    rng, outcomes = random.Random(0), set()
    pieces = ["", "-", "0", "9" * 30, "<", '"', "é", "&x;", "1e9", "</var>", "<!DOCTYPE a>", "\0", "*"]
    for _ in range(trials):
        at = rng.choice([at for at, letter in enumerate(CODEBOOK) if letter in '">']) + 1
        written(extract, CODEBOOK[:at] + rng.choice(pieces) + CODEBOOK[at + rng.randint(0, 2) :])
        try:
            outcomes.add(len(read(extract, labels=True)))
        except sv.SurveyError:
            outcomes.add("error")
    assert outcomes >= {4, "error"}


def test_r_files():
    rows = sv.scan(HERE / "frame.rds", labels=True, null_values={"q": 9}).collect()
    assert rows.drop("t").to_dict(as_series=False) == {
        "w": [1.5, None, 3],
        "i": [1, None, 3],
        "f": ["low", "high", None],
        "s": ["café", None, ""],
        "l": [True, None, False],
        "d": [dt.date(2020, 2, 29), None, dt.date(1950, 1, 1)],
        "q": ["Yes", "No", None],
    }
    assert (rows["f"].dtype, rows["t"].dt.hour().to_list()) == (pl.Enum(["low", "high"]), [12, None, 0])
    assert read(HERE / "frames.rda", table="e") == {"x": [1, 2]}
    with pytest.raises(sv.SurveyError, match="'d'.*'e'.*table="):
        sv.scan(HERE / "frames.rda")


def test_an_spss_portable_file(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"W": [1.5, np.nan], "T": ["a", "b"]}), str(path := tmp_path / "s.por"))
    assert read(path) == {"W": [1.5, None], "T": ["a", "b"]}


def test_transport_files_of_several_members_or_cut_short(tmp_path):
    parts = []
    for name, values in (("A", [1.0, 2, 3]), ("B", [4.0])):
        path = tmp_path / "s.xpt"
        pyreadstat.write_xport(pd.DataFrame({name: values}), str(path), file_format_version=5, table_name=name)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][240:])
    assert (read(path, table="A"), read(path, table="B")) == ({"A": [1, 2, 3]}, {"B": [4]})
    with pytest.raises(sv.SurveyError, match="table="):
        sv.scan(path)
    path.write_bytes(parts[0][:-70])
    with pytest.raises(sv.SurveyError, match="cut short"):
        sv.scan(path)


@pytest.mark.parametrize(
    ("shown", "number", "value"),
    [
        ("MMDDYY10.", 366, dt.date(1961, 1, 1)),
        ("MONYY7.", 366, dt.date(1961, 1, 1)),
        ("DATETIME20.", 86_401, dt.datetime(1960, 1, 2, 0, 0, 1)),
        ("DTDATE9.", 86_400, dt.datetime(1960, 1, 2)),
        ("TIME8.", 40 * 3_600, dt.timedelta(hours=40)),
        ("BEST12.", 366, 366),
    ],
)
def test_sas_dates_and_times(tmp_path, shown, number, value):
    path = tmp_path / "s.xpt"
    pyreadstat.write_xport(pd.DataFrame({"X": [float(number)]}), str(path), variable_format={"X": shown})
    assert read(path) == {"X": [value]}


def test_waves_share_their_labels(tmp_path):
    for name, labels in (("a", {1: "Yes", 2: "No"}), ("b", {1: "No", 2: "Yes", 3: "Maybe"})):
        frame = pd.DataFrame({"q": [*map(float, labels)]})
        pyreadstat.write_sav(frame, str(tmp_path / f"{name}.sav"), variable_value_labels={"q": labels})
    assert read(tmp_path, labels=True) == {"q": ["Yes", "No", "No", "Yes", "Maybe"]}


def test_exports_with_several_header_rows(tmp_path):
    text = 'ResponseId,Q1\nResponse ID,How old?\n"{""ImportId"":""_recordId""}","{""ImportId"":""QID1""}"\nR_1,30\n'
    assert read(written(tmp_path / "q.csv", text)) == {"ResponseId": ["R_1"], "Q1": [30]}
    text = "Respondent ID,Age,Uses,\n,Open-Ended Response,Bus,Train\n1,30,Bus,\n2,40,,Train\n"
    found = read(written(tmp_path / "m.csv", text))
    assert found == {
        "Respondent ID": [1, 2],
        "Age": [30, 40],
        "Uses - Bus": ["Bus", None],
        "Uses - Train": [None, "Train"],
    }


def test_a_row_of_totals_needs_a_decision(tmp_path):
    path = written(tmp_path / "s.csv", "region,w\nNorth,1\nSouth,2\nTotal,3\n")
    with pytest.raises((sv.SurveyError, sv.SurveyWarning), match="skip_footer"):
        sv.scan(path)
    assert (read(path, skip_footer=1)["w"], read(path, skip_footer=0)["w"]) == ([1, 2], [1, 2, 3])


def test_a_date_format(tmp_path):
    path, types = written(tmp_path / "s.csv", "d,w\n01/02/2020,1\n13/02/2020,1\n"), {"d": "date"}
    assert read(path, types=types, date_format="%d/%m/%Y")["d"] == [dt.date(2020, 2, 1), dt.date(2020, 2, 13)]
    for given in (None, "%m/%d/%Y"):
        with pytest.raises(sv.SurveyError, match="date_format"):
            sv.scan(path, types=types, date_format=given)


def test_unpacking_stops_at_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_ALWAYS_UNPACKED", 2**20)
    (tmp_path / "s.gz").write_bytes(gzip.compress(text := b"x\n" + b"1\n" * 2**21))
    with zipfile.ZipFile(tmp_path / "s.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("s.csv", text)
    for name in ("s.gz", "s.zip"):
        with pytest.raises(sv.SurveyError, match="unpacks to more"):
            sv.scan(tmp_path / name)


@pytest.mark.parametrize(
    ("group", "limit"), [("0::/a/b", "a/memory.max"), ("4:cpu,memory:/a/b", "memory/a/memory.limit_in_bytes")]
)
def test_the_memory_limit_of_a_group_above_this_one(tmp_path, group, limit):
    for name, text in (
        ("proc/self/cgroup", group),
        (f"sys/fs/cgroup/{limit}", "1000"),
        ("sys/fs/cgroup/memory.max", "max"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        written(tmp_path / name, text)
    assert group_limits(tmp_path) == [1000]


@pytest.mark.sampled(1)
@pytest.mark.parametrize("seed", range(3))
def test_a_long_file_is_typed_as_if_every_cell_were_looked_at(tmp_path, monkeypatch, recwarn, seed):
    odd = [
        "",
        "NA",
        ".",
        " 1",
        "007",
        "1.5",
        "1e5",
        "x",
        "true",
        '"1,000"',
        "9" * 20,
        "1,2",
        '"',
        "-",
        "NULL",
        "2020-01-01",
    ]
    usual, rng, path = (
        ["1", "2.5", "word", "true", '"a b"', "01", "2020-01-31"],
        random.Random(seed),
        tmp_path / "s.csv",
    )
    monkeypatch.setattr(shapes, "_HEAD_BYTES", 1_000)

    def outcome(least):
        monkeypatch.setattr(shapes, "_LEAST_BYTES", least)
        try:
            rows = sv.scan(path).collect()
        except sv.SurveyError as error:
            return str(error)
        return rows.schema, rows.rows()

    for _ in range(20):
        cells = rng.choices(usual, k=3)
        lines = [[*cells] for _ in range(200)]
        for _ in range(rng.randint(0, 2)):
            rng.choice(lines)[rng.randrange(3)] = rng.choice(odd)
        written(path, rng.choice(["\n", "\r\n"]).join(map(",".join, ["abc", *lines])) + "\n")
        assert outcome(0) == outcome(2**30), path.read_text()


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public SAS files are not in ../shared")
def test_public_sas_files():
    rows = sv.scan(PUBLIC / "TRIGLY_I.xpt").collect()
    assert (rows.shape, (rows["WTSAF2YR"] == 0).sum()) == ((3191, 6), 448)
    close(sv.design(rows, weights="WTSAF2YR").mean("LBXTR")["estimate"], 107.73101749)
    rows = sv.scan(PUBLIC / "omov.sas7bdat").collect()
    reasons = rows["DBOUTREAS"]
    assert (rows.shape, reasons.sum(), reasons.null_count(), rows["CONTROL"][0]) == (
        (2351, 8),
        10783,
        25,
        "599754960148",
    )
    found = read(PUBLIC / "hadley.sas7bdat", catalog=PUBLIC / "formats.sas7bcat", labels=True)
    assert found["workshop"][:3] == ["R", "SAS", "R"]
    assert sv.scan(PUBLIC / "all_rand_normal_with_deleted2.sas7bdat").collect().shape == (32, 8)
