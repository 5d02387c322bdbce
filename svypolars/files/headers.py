"""Column names from headings that repeat, and from a survey tool's two header rows once its ID columns are deleted."""

from __future__ import annotations

import collections
import re
from collections.abc import Sequence

from svypolars.errors import listing
from svypolars.files.exports import export_header
from svypolars.files.notices import notice
from svypolars.files.options import Options

_ONE_ANSWER = {"Response", "Open-Ended Response"}
_QUALTRICS_FIELDS = {
    ("EndDate", "End Date"),
    ("RecordedDate", "Recorded Date"),
    ("Status", "Response Type"),
    ("IPAddress", "IP Address"),
    ("UserLanguage", "User Language"),
    ("DistributionChannel", "Distribution Channel"),
    ("Duration (in seconds)", "Duration (in seconds)"),
}
_QUESTION_NUMBER = re.compile(r"Q(ID)?[0-9][\w.#]*")


def distinct_names(title: str, headings: Sequence[str], options: Options) -> list[str]:
    """A heading's second use becomes `heading (2)`, with a warning if the repeat bears on the columns to read."""
    names, taken, uses = [], {*headings}, collections.Counter[str]()
    for heading in headings:
        uses[heading] += 1
        name = heading
        if uses[heading] > 1:
            while (name := f"{heading} ({uses[heading]})") in taken:
                uses[heading] += 1
            taken.add(name)
        names.append(name)
    wanted = options.columns or headings
    if renamed := {new: old for new, old in zip(names, headings, strict=True) if new != old and old in wanted}:
        message = (
            f"{title} has more than one column named {listing(dict.fromkeys(renamed.values()))}. "
            f"The first keeps the name, and the others are read as {listing(renamed)}."
        )
        notice("repeated_heading", title, message)
    return names


def _is_surveymonkey(columns: Sequence[Sequence[str]]) -> bool:
    """Under a question of one column stands "Response". One of several columns has an option under each."""
    is_spanning = [not column[0] or not after[0] for column, after in zip(columns, [*columns[1:], "end"], strict=True)]
    single = [column for column, spans in zip(columns, is_spanning, strict=True) if not spans]
    marked = [column for column in columns if column[0] and column[1] in _ONE_ANSWER]
    options = [column for column in columns if not column[0] and column[1]]
    if not columns[0][0] or any(column[1] in column[2:] for column in marked):
        return False
    if any(column[1] == "Open-Ended Response" for column in marked):
        return True
    if any(column[1] not in {"", *_ONE_ANSWER} for column in single):
        return False
    if marked:
        return len(marked) > 1 or bool(options) or marked[0][0].endswith("?")
    return any({*column[2:]} - {""} == {column[1]} for column in options)


def _is_qualtrics(columns: Sequence[Sequence[str]]) -> bool:
    """Under each question's number stands its wording."""
    if any((column[0], column[1]) in _QUALTRICS_FIELDS for column in columns):
        return True
    questions = [column for column in columns if _QUESTION_NUMBER.fullmatch(column[0])]
    worded = [column for column in questions if re.search(r"\w \w.*\?", column[1]) and column[1] not in column[2:]]
    return 2 * len(worded) >= max(len(questions), 1) and all(re.search(r"[^\W\d]", column[1]) for column in columns)


def tool_header(records: Sequence[Sequence[str]]) -> tuple[list[str], int] | None:
    """The column names and the number of rows that they take, if a survey tool wrote the first rows."""
    if header := export_header(records):
        return header
    if len(records) < 2 or not records[0] or len(records[0]) != len(records[1]):
        return None
    rows = ([cell.strip() for cell in record] for record in records if len(record) == len(records[0]))
    columns = list(zip(*rows, strict=True))
    if _is_surveymonkey(columns) and (header := export_header([["Respondent ID", *records[0]], ["", *records[1]]])):
        return header[0][1:], 2
    return ([column[0] for column in columns], 2) if _is_qualtrics(columns) else None
