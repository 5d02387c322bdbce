import duckdb
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

import svypolars as sv
from tests.samples import design, same

WRITERS = {
    "parquet": pl.DataFrame.write_parquet,
    "arrow": pl.DataFrame.write_ipc,
    "arrows": pl.DataFrame.write_ipc_stream,
    "tsv": lambda frame, path: frame.write_csv(path, separator="\t"),
    "xlsx": pl.DataFrame.write_excel,
    "xpt": lambda frame, path: pyreadstat.write_xport(frame.to_pandas(), path, file_format_version=5),
    "dta": lambda frame, path: frame.to_pandas().to_stata(path, write_index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(frame.to_pandas(), path),
}


def result(data):
    return design(data).group_by("g").agg(sv.mean("y"), sv.total("m"))


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("named", [True, False], ids=["by name", "by contents"])
def test_every_format_gives_the_same_result(tmp_path, people, suffix, named):
    WRITERS[suffix](people, str(path := tmp_path / f"people.{suffix}"))
    same(result(sv.scan(path if named else path.rename(tmp_path / "extract"))), result(people))


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_folders_partitions_and_globs(tmp_path, people, kind):
    for (g,), part in people.partition_by("g", as_dict=True).items():
        (tmp_path / f"hive/g={g}").mkdir(parents=True)
        getattr(part.drop("g"), f"write_{kind}")(tmp_path / f"hive/g={g}/part.{kind}")
        getattr(part, f"write_{kind}")(tmp_path / f"part-{g}.{kind}")
    (tmp_path / "hive/_SUCCESS").touch()
    for path in (tmp_path / "hive", tmp_path / f"part-*.{kind}"):
        same(result(sv.scan(path)), result(people))


def test_files_with_different_columns_are_refused(tmp_path, people):
    people.write_csv(tmp_path / "a.csv")
    people.drop("z").write_csv(tmp_path / "b.csv")
    with pytest.raises(sv.SurveyError, match="differ in the columns 'z'"):
        sv.scan(tmp_path)


def test_a_missing_file_names_its_neighbour(tmp_path):
    (tmp_path / "people.csv").touch()
    with pytest.raises(sv.SurveyError, match="Did you mean 'people.csv'"):
        sv.scan(tmp_path / "peple.csv")


def test_a_table_or_a_query_in_a_database(tmp_path, people):
    with duckdb.connect(path := tmp_path / "it's.duckdb") as connection:
        connection.sql('CREATE TABLE "my people" AS FROM people; CREATE TABLE other AS SELECT 1')
    same(result(sv.scan(path, table="my people")), result(people))
    same(result(sv.scan(path, query='FROM "my people" WHERE h < 5')), result(people.filter(pl.col("h") < 5)))
    with pytest.raises(sv.SurveyError, match="'my people', 'other'.*--table"):
        sv.scan(path)
    with pytest.raises(sv.SurveyError, match="one SELECT"):
        sv.scan(path, query="DROP TABLE other")


def test_a_workbook_with_a_title_and_several_sheets(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
        book.add_worksheet("notes").write("A1", "Read me")
        sheet = book.add_worksheet("data")
        for cell, row in {"B1": ["Survey"], "B3": ["id", " w ", "y"], "B4": ["007", 1.234, "NA"]}.items():
            sheet.write_row(cell, row)
        sheet.write_row("B5", ["012", 2, 5])
    with pytest.raises(sv.SurveyError, match="'notes', 'data'.*--sheet"):
        sv.scan(path)
    for sheet in ("data", 2):
        assert sv.scan(path, sheet=sheet).collect().rows() == [("007", 1.234, None), ("012", 2.0, 5)]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labels_become_enums_and_special_codes_nulls(tmp_path, suffix):
    path, labels = tmp_path / f"people.{suffix}", {"health": {1: "poor", 2: "fair", 3: "good"}}
    if suffix == "dta":
        rows = pd.DataFrame({"health": [3, 1, "a", 2]})
        pyreadstat.write_dta(rows, path, variable_value_labels=labels, missing_user_values={"health": ["a"]})
    else:
        rows = pd.DataFrame({"health": [3, 1, 9, 2]})
        pyreadstat.write_sav(rows, path, variable_value_labels=labels, missing_ranges={"health": [9]})
    assert sv.scan(path).collect()["health"].to_list() == [3, 1, None, 2]
    labelled = sv.scan(path, labels=True).collect()["health"]
    assert labelled.dtype == pl.Enum(["poor", "fair", "good"])
    assert labelled.to_list() == ["good", "poor", None, "fair"]


def test_zeros_and_missing_values_of_a_transport_file(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"W": [0.0, None, 2.5, 1]}), path := tmp_path / "a.xpt", file_format_version=5)
    assert sv.scan(path).collect()["W"].to_list() == [0, None, 2.5, 1]


@pytest.mark.parametrize("suffix", ["parquet", "arrow", "arrows", "xlsx"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, people, suffix):
    WRITERS[suffix](people, str(path := tmp_path / f"people.{suffix}"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(sv.SurveyError, match="cut short"):
        result(sv.scan(path))


def sheet_of(path, *rows):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for place, row in enumerate(rows):
            sheet.write_row(place, 0, row)
    return path


def test_a_word_among_a_workbooks_fractions_is_announced(tmp_path):
    path = sheet_of(tmp_path / "a.xlsx", ["w", "y"], [1.234, 2.25], [1e-7, "none"], [0.1 + 0.7, 3.5])
    with pytest.warns(sv.SurveyWarning, match="'y'.*because of 'none'"):
        assert sv.scan(path).collect().rows() == [(1.234, "2.25"), (1e-7, "none"), (0.1 + 0.7, "3.5")]


def test_numbers_typed_into_a_workbook_with_decimal_commas(tmp_path):
    path = sheet_of(tmp_path / "a.xlsx", ["w", "pay"], ["2.040,5", "1.800"], ["7,5", "950"])
    assert sv.scan(path).collect().rows() == [(2040.5, 1800), (7.5, 950)]
