"""What a DDI codebook says of positions, records and missing codes."""

import polars as pl
import pytest

import svypolars as sv


def variable(name, location, inner="", **attributes):
    more = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f'<var name="{name}"{more}><location {location}/>{inner}</var>'


def category(code, label, missing="N"):
    return f'<catgry missing="{missing}"><catValu>{code}</catValu><labl>{label}</labl></catgry>'


def description(name="poll.dat", inner="", number=1):
    return f'<fileDscr ID="F{number}"><fileTxt><fileName>{name}</fileName>{inner}</fileTxt></fileDscr>'


@pytest.fixture
def scan(tmp_path):
    def scan(variables, text, files=None, name="poll.dat", **options):
        (tmp_path / name).write_text(text)
        book = tmp_path / "poll.xml"
        book.write_text(f"<codeBook>{files or description()}<dataDscr>{variables}</dataDscr></codeBook>")
        return sv.scan(book, **options).collect()

    return scan


FOUR, TEXT = 'StartPos="1" EndPos="4"', '<varFormat type="character"/>'


@pytest.mark.parametrize(
    ("inner", "decimals", "cells", "values"),
    [
        (category("0099", "Blank", "Y"), 0, ["  99", "0098"], [None, 98]),
        (category("X", "Blank", "Y"), 0, ["   X", "0098"], [None, 98]),
        (category("9999", "Blank", "Y"), 2, ["9999", "1234"], [None, 12.34]),
        (category("99.9", "Blank", "Y"), 1, ["0999", "0123"], [None, 12.3]),
        (category("-9", "Blank", "Y"), 1, [" -90", "0123"], [None, 12.3]),
        (category("ZZ", "Blank", "Y") + TEXT, 0, ["ZZ  ", "007 "], [None, "007"]),
        ('<invalrng><item VALUE="-1"/><item VALUE="8"/></invalrng>', 0, ["  -1", "   8", "   9"], [None, None, 9]),
        ('<invalrng><range min="97" max="98"/></invalrng>', 0, ["  96", "  97", "  98", "  99"], [96, None, None, 99]),
        ('<invalrng><range maxExclusive="0"/></invalrng>', 0, ["  -7", "   0"], [None, 0]),
        ('<invalrng><range min="9990"/></invalrng>', 1, ["9989", "9990"], [998.9, None]),
        ('<invalrng><range UNITS="INT"/></invalrng>', 0, ["   1"], [1]),
    ],
)
def test_missing_codes_become_nulls(scan, inner, decimals, cells, values):
    assert scan(variable("x", FOUR, inner, dcml=decimals), "\n".join(cells) + "\n")["x"].to_list() == values


def test_a_missing_code_is_no_level(scan):
    inner = '<invalrng><range min="8" max="8"/></invalrng>' + category(9, "Blank", "Y") + category(8, "Unsure")
    answers = scan(variable("x", FOUR, inner + category(1, "Yes")), "   1\n   8\n   9\n", labels=True)["x"]
    assert (answers.dtype, answers.to_list()) == (pl.Enum(["Yes"]), ["Yes", None, None])


@pytest.mark.parametrize(
    ("inner", "decimals", "code"),
    [
        ("<codInstr>Codes9,999 = N.I.U. (Not in Universe). 9998 = Missing.</codInstr>", 0, 9999),
        ("<codInstr>0050 = Top code\n99.99 = Not in universe</codInstr>", 2, 99.99),
        ("<codInstr>9999 = Unknown</codInstr>", 2, 99.99),
        (category(9999, "NIU"), 0, 9999),
    ],
)
def test_a_code_that_is_only_described_as_no_answer_is_announced(scan, inner, decimals, code):
    pay = variable("pay", FOUR, inner, dcml=decimals)
    with pytest.warns(sv.SurveyWarning, match=f"'pay' holds {code} "):
        assert scan(pay, "0050\n9999\n")["pay"][1] == code
    assert scan(pay, "0050\n9999\n", null_values={"pay": code})["pay"][1] is None
    assert scan(pay, "0050\n").height == 1


def test_a_position_follows_from_any_two_of_start_end_and_width(scan):
    variables = variable("a", 'StartPos="1" width="2"') + variable("b", 'EndPos="5" width="3"')
    assert scan(variables, "12345\n").row(0) == (12, 345)
    with pytest.raises(sv.SurveyError, match="no positions for the variable 'a'"):
        scan(variable("a", 'width="2"'), "12\n")


def test_the_records_of_a_case_are_one_row(scan):
    variables = variable("a", f'{FOUR} RecSegNo="1"') + variable("b", 'StartPos="2" EndPos="3" RecSegNo="2"')
    files = description(inner="<dimensns><recPrCas>3</recPrCas></dimensns>")
    assert scan(variables, "0001\n 12 deck\nx\n0002\n\nx\n", files).rows() == [(1, 12), (2, None)]
    assert scan(variables, "0001\n 12\n").rows() == [(1, 12)]
    with pytest.raises(sv.SurveyError, match="a case of 3 records, so it was cut short"):
        scan(variables, "0001\n 12\nx\n0002\n", files)


def test_lines_of_several_types_are_refused(scan):
    with pytest.raises(sv.SurveyError, match="hierarchical"):
        scan(variable("rooms", FOUR, rectype="H") + variable("age", FOUR, rectype="P"), "0003\n0041\n")


def test_a_codebook_of_several_files_gives_each_its_own_variables(scan, tmp_path):
    variables = variable("rooms", FOUR, files="F1") + variable("age", FOUR, files="F2")
    with pytest.raises(sv.SurveyError, match="'homes.dat', 'poll.dat'.*layout="):
        scan(variables, "0041\n", description("homes.dat") + description(number=2))
    assert sv.scan(tmp_path / "poll.dat").collect().to_dicts() == [{"age": 41}]


def test_fewer_cases_than_the_codebook_counts_are_announced(scan):
    with pytest.warns(sv.SurveyWarning, match="has 2 cases, but its codebook says 1,200"):
        scan(variable("a", FOUR), "0001\n0002\n", description(inner="<dimensns><caseQnty>1,200</caseQnty></dimensns>"))


def test_a_csv_extract_takes_labels_and_missing_codes_but_no_implied_decimals(scan):
    variables = variable("w", FOUR, dcml=2) + variable("zip", "", TEXT + category("0", "None", "Y"))
    variables += variable("sex", "", category(1, "Man") + category(9, "Blank", "Y"))
    rows = scan(variables, '"w","zip","sex"\n150,10115,1\n2.5,0,9\n', name="poll.csv", labels=True)
    assert rows.rows() == [(150, "10115", "Man"), (2.5, None, None)]


def test_fixed_width_data_may_be_named_txt(scan):
    assert scan(variable("a", FOUR), "0001\n", description("data.txt"), name="data.txt").item() == 1


@pytest.mark.parametrize("decimals", [-400, -1, 400])
def test_impossible_decimals_are_refused(scan, decimals):
    with pytest.raises(sv.SurveyError, match="implied decimals"):
        scan(variable("a", FOUR, category(1, "One"), dcml=decimals), "0001\n")


def test_a_file_that_stops_within_a_number_is_refused(tmp_path):
    (path := tmp_path / "a.dat").write_text("11500\n21500\n11500\n215")
    with pytest.raises(sv.SurveyError, match="cut short"):
        sv.scan(path, layout={"sex": [1, 1], "pay": [2, 5]})
    with pytest.raises(sv.SurveyError, match="no rows after the 9 to skip"):
        sv.scan(path, layout={"sex": [1, 1]}, skip_rows=9)
