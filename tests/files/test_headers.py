"""Headings that repeat or take two rows, in text and in workbooks."""

import pytest
import xlsxwriter

import svypolars as sv


@pytest.fixture(params=["csv", "xlsx"])
def read(request, tmp_path):
    def read(*lines, **options):
        path = tmp_path / f"answers.{request.param}"
        if request.param == "csv":
            path.write_text("\n".join(lines) + "\n")
        else:
            with xlsxwriter.Workbook(path) as book:
                sheet = book.add_worksheet()
                for place, line in enumerate(lines):
                    sheet.write_row(place, 0, line.split(","))
        return sv.scan(path, **options).collect().to_dict(as_series=False)

    return read


def test_a_repeated_heading_is_numbered(read):
    lines = ("w,Why,Why (2),Why", "1,cost,time,habit")
    with pytest.warns(sv.SurveyWarning, match=r"named 'Why'.*read as 'Why \(3\)'"):
        assert read(*lines) == {"w": [1], "Why": ["cost"], "Why (2)": ["time"], "Why (3)": ["habit"]}
    with pytest.warns(sv.SurveyWarning, match="The first keeps the name"):
        assert read(*lines, columns=["Why"]) == {"Why": ["cost"]}
    assert read(*lines, columns=["w", "Why (3)"]) == {"w": [1], "Why (3)": ["habit"]}


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["Vote,Sex", "Response,Response", "No,f"], {"Vote": ["No"], "Sex": ["f"]}),
        (["w,Voted?", ",Response", "2,No"], {"w": [2], "Voted?": ["No"]}),
        (["w,Age", ",Open-Ended Response", "2,41"], {"w": [2], "Age": [41]}),
        (["Uses,", "Bus,Tram", "Bus,", ",Tram"], {"Uses - Bus": ["Bus", None], "Uses - Tram": [None, "Tram"]}),
        (["Sex,Rate,", "Response,Bus,Tram", "f,4,5"], {"Sex": ["f"], "Rate - Bus": [4], "Rate - Tram": [5]}),
        (["Status,Q1", "Response Type,Age", "0,41"], {"Status": [0], "Q1": [41]}),
        (["Q1,Q2_1", "How old are you?,Rate - Bus", "41,5"], {"Q1": [41], "Q2_1": [5]}),
    ],
)
def test_an_export_without_its_id_columns_has_two_header_rows(read, lines, expected):
    assert read(*lines) == expected


@pytest.mark.parametrize(
    "lines",
    [
        ["id,outcome", "1,Response", "2,Relapse"],
        ["outcome", "Response", "Relapse"],
        ["early,late", "Response,Response", "Relapse,Response"],
        ["Q1,Q2", "3,Why do you ask?", "4,No"],
        ["Q1,Q2", "Yes,Not at all", "No,A little"],
    ],
)
def test_a_first_respondent_is_not_taken_for_a_header(read, lines):
    assert {len(values) for values in read(*lines).values()} == {2}


def test_a_header_alone_is_a_table_without_rows(read):
    assert read("w,y") == {"w": [], "y": []}
