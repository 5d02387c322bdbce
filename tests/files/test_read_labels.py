"""Each kind of file gives its wording, value labels and missing codes."""

import json
from pathlib import Path

import pandas as pd
import polars as pl
import pyreadstat
import pytest

import svypolars as sv
from svypolars.cli.main import main
from tests.samples import ROOT

HERE = Path(__file__).parent
TRUST = {1: "Low", 2: "High", 8: "Don't know", 9: "Refusé"}


def shares(rows, labels, column="trust", **options):
    table = sv.design(rows).with_labels(labels, **options).proportion(column)
    return dict(table.select("level", pl.col("estimate") * pl.col("n")).with_columns(pl.nth(1).round()).rows())


@pytest.fixture
def spss(tmp_path):
    rows = pd.DataFrame({"trust": [1, 2, 2, 8, 9, 1, 2, 8.0], "w": 1.0})
    options = {"variable_value_labels": {"trust": TRUST}, "missing_ranges": {"trust": [{"lo": 8, "hi": 9}]}}
    pyreadstat.write_sav(rows, str(path := tmp_path / "poll.sav"), column_labels={"trust": "Trust in us"}, **options)
    return path


def test_spss_has_its_missing_codes_left_out_or_kept(spss):
    labels = sv.read_labels(spss)
    assert (labels.question("trust"), labels.word("trust", 9.0), labels.question("w")) == ("Trust in us", "Refusé", "w")
    assert shares(sv.scan(spss), labels) == shares(sv.scan(spss, labels=True), spss) == {"Low": 2, "High": 3}
    for rows in (sv.scan(spss, keep_missing=True), sv.scan(spss, keep_missing=True, labels=True)):
        assert shares(rows, labels) == {"Low": 2, "High": 3}
        assert shares(rows, labels, keep="Don't know") == {"Low": 2, "High": 3, "Don't know": 2}


def test_stata_s_special_values_can_be_kept(tmp_path):
    rows, values = pd.DataFrame({"trust": [1, 2, "d", "r", "z", 2]}), {1: "Low", 2: "High", "r": "No", "d": "Unsure"}
    options = {"variable_value_labels": {"trust": values}, "missing_user_values": {"trust": ["d", "r", "z"]}}
    pyreadstat.write_dta(rows, str(path := tmp_path / "poll.dta"), **options)
    assert shares(sv.scan(path), path) == {"Low": 1, "High": 2}
    kept = shares(sv.scan(path, keep_missing=True), path, keep=True)
    assert [*kept.items()] == [("Low", 1), ("High", 2), ("Unsure", 1), ("No", 1)]


def test_sas_takes_the_catalog_beside_it():
    if not (path := ROOT.parent / "shared/files/hadley.sas7bdat").exists():
        pytest.skip("No library writes a SAS catalog, and the public one is absent.")
    assert sv.read_labels(path).question("q1") == "The instructor was well prepared"
    assert [*shares(sv.scan(path), path, "workshop")] == ["R", "SAS"]
    assert [*shares(sv.scan(path), path, "gender")] == ["Female", "Male"]


def test_r_has_haven_s_labels():
    labels = sv.read_labels(HERE / "odd.rds")
    assert labels.to_dict()["trust"]["missing_ranges"] == [[8, None]]
    assert labels.to_dict()["tenure"]["missing"] == ["x"]
    rows = sv.scan(HERE / "odd.rds", keep_missing=True, columns=["trust", "tenure"])
    assert [*shares(rows, labels, keep="Unsure")] == ["Low", "High", "Unsure"]
    assert [*shares(rows, labels, "tenure")] == ["Rents", "Owns"]


def test_an_ipums_csv_extract_takes_its_codebook(tmp_path):
    levels = "".join(
        f'<catgry missing="{"NY"[code > 7]}"><catValu>0{code}</catValu><labl>{label}</labl></catgry>'
        for code, label in TRUST.items()
    )
    book = f'<codeBook><dataDscr><var name="TRUST"><labl>Trust</labl>{levels}</var></dataDscr></codeBook>'
    (tmp_path / "usa_1.xml").write_text(book, encoding="utf-8")
    (extract := tmp_path / "usa_1.csv").write_text("TRUST\n1\n2\n2\n8\n9\n")
    assert sv.read_labels(extract) == sv.read_labels(tmp_path / "usa_1.xml")
    assert sv.read_labels(extract).question("TRUST") == "Trust"
    assert shares(sv.scan(extract), extract, "TRUST") == {"Low": 1, "High": 2}
    rows = sv.scan(tmp_path / "usa_1.xml", keep_missing=True)
    assert shares(rows, extract, "TRUST", keep=8) == {"Low": 1, "High": 2, "Don't know": 1}


def test_qualtrics_gives_wording_from_its_export_and_answers_from_its_survey(tmp_path):
    def shown(*texts):
        return {str(place): {"Display": text} for place, text in enumerate(texts, 1)}

    single = {"QuestionType": "MC", "Selector": "SAVR", "Choices": shown("High", "Low", "Can&#39;t say")}
    single |= {"RecodeValues": {"1": "5", "2": "1", "3": "9"}, "AnalyzeChoices": {"3": "No"}}
    grid = {"QuestionType": "Matrix", "Selector": "Likert", "SubSelector": "SingleAnswer", "Choices": shown("Bus")}
    questions = [
        single | {"DataExportTag": "Q1", "QuestionText": "<b>Your</b> trust?"},
        grid | {"DataExportTag": "Q2", "QuestionText": "Rate", "Answers": shown("Bad", "Good"), "RecodeValues": []},
    ]
    elements = [{"Element": "SQ", "PrimaryAttribute": f"QID{at}", "Payload": q} for at, q in enumerate(questions, 7)]
    (survey := tmp_path / "poll.qsf").write_text(json.dumps({"SurveyElements": elements}))
    header = 'Q1,bus\nYour trust?,Rate - Bus\n"{""ImportId"":""QID7""}","{""ImportId"":""QID8_1""}"\n'
    (export := tmp_path / "poll.csv").write_text(header + "5,1\n1,2\n9,2\n5,1\n")
    (words := tmp_path / "words.csv").write_text(header + "High,Bad\nLow,Good\nCan't say,Good\nHigh,Bad\n")
    assert sv.read_labels(export).question("bus") == sv.read_labels(survey).question("Q2_1") == "Rate - Bus"
    assert sv.read_labels(survey).question("Q1") == "Your trust?"
    labels = sv.read_labels(export, catalog=survey)
    for path in (export, words):
        assert [*shares(sv.scan(path), labels, "Q1").items()] == [("Low", 1), ("High", 2)]
        assert shares(sv.scan(path), labels, "bus") == {"Bad": 2, "Good": 2}


def test_a_codebook_comes_back_from_a_file(tmp_path):
    labels = sv.read_labels({"zone": {"question": "Zone", "values": {"01": "North", "NA": "None"}, "missing": "NA"}})
    labels.tidy().write_csv(tmp_path / "book.csv")
    labels.tidy().write_parquet(tmp_path / "book.parquet")
    (tmp_path / "book.json").write_text(json.dumps(labels.to_dict()))
    assert all(sv.read_labels(path) == labels for path in tmp_path.iterdir())


def test_waves_whose_codes_changed_their_meaning_are_refused(spss):
    options = {"variable_value_labels": {"trust": {1: "High"}}}
    pyreadstat.write_sav(pd.DataFrame({"trust": [1.0]}), str(spss.with_name("poll2.sav")), **options)
    with pytest.raises(sv.SurveyError, match="disagree on 'trust': 1 is 'Low' and 'High'"):
        sv.read_labels(spss.with_name("*.sav"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("plain.csv", "a,b\n1,2\n", "has no labels"),
        ("poll.qsf", '{"SurveyEntry": {}}', "as a Qualtrics survey"),
        ("poll.json", "{", "as JSON"),
        ("formats.sas7bcat", "x", "Give it as catalog"),
        ("cut.sav", "$FL2@(#) SPSS DATA FILE", "cut short"),
    ],
)
def test_a_file_without_labels_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(sv.SurveyError, match=message):
        sv.read_labels(tmp_path / name)


def test_the_command_and_a_job_take_the_input_s_labels(spss, capsys):
    flags = ["--with-labels", "--keep-missing", "--keep-answers", "Don't know", "--format", "csv"]
    assert main(["estimate", str(spss), "--proportion", "trust", *flags]) == 0
    assert pl.read_csv(capsys.readouterr().out.encode())["level"].to_list() == ["Low", "High", "Don't know"]
    (job := spss.with_name("job.toml")).write_text(
        'version = 1\ninput = {path = "poll.sav"}\nsteps = [{step = "with_labels"}]\n'
        '[analyses.one]\nmethod = "estimate"\ncount = true\nby = "trust"\n'
        'steps = [{step = "with_labels", labels = {trust = {1 = "Little"}}}]\n'
    )
    assert main(["run", str(job)]) == 0
    printed = capsys.readouterr().out
    assert "Little" in printed
    assert "High" in printed
