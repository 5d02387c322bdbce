"""The labels of a Qualtrics survey: wording from an export's header, and answers from the survey's own QSF file."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from svypolars.labels import ColumnLabels

_ONE_CHOICE = ("SAVR", "SAHR", "SACOL", "DL", "SB")
_ONE_IN_EACH_ROW = ("SingleAnswer", "DL")


def _plain(text: object) -> str:
    return " ".join(html.unescape(re.sub(r"<[^<>]*>", " ", str(text or ""))).split())


def _by_id(question: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Qualtrics writes a table whose keys count from 0 as a list, and an empty one as false."""
    given = question.get(key) or {}
    return {str(at): item for at, item in (given.items() if isinstance(given, Mapping) else enumerate(given))}


def _answers(question: Mapping[str, Any]) -> ColumnLabels:
    """The wording, and the answers if each column of the question holds one. Those not analysed are missing."""
    kind, wording = question.get("QuestionType"), _plain(question.get("QuestionText"))
    is_choice = kind == "MC" and question.get("Selector") in _ONE_CHOICE
    is_grid = kind == "Matrix" and question.get("Selector") == "Likert"
    if not (is_choice or (is_grid and question.get("SubSelector") in _ONE_IN_EACH_ROW)):
        return ColumnLabels.of(wording, {})
    answers, codes = _by_id(question, "Choices" if is_choice else "Answers"), _by_id(question, "RecodeValues")
    names = _by_id(question, "VariableNaming")
    values = {codes.get(at, at): _plain(names.get(at) or answer.get("Display")) for at, answer in answers.items()}
    missing = (codes.get(at, at) for at, verdict in _by_id(question, "AnalyzeChoices").items() if verdict == "No")
    return ColumnLabels.of(wording, values, missing)


def _questions(survey: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """By their IDs, without those in the trash, whose names others may have taken."""
    elements = survey["SurveyElements"]
    blocks = (block for item in elements if item.get("Element") == "BL" for block in _by_id(item, "Payload").values())
    trash = (item for block in blocks if block.get("Type") == "Trash" for item in block.get("BlockElements") or ())
    deleted = {item.get("QuestionID") for item in trash}
    questions = {item["PrimaryAttribute"]: item["Payload"] for item in elements if item.get("Element") == "SQ"}
    return {at: question for at, question in questions.items() if at not in deleted}


def _columns(question: Mapping[str, Any]) -> Iterator[tuple[str, ColumnLabels]]:
    name, entry = question["DataExportTag"], _answers(question)
    if question.get("QuestionType") != "Matrix":
        yield name, entry
        return
    rows, tags = _by_id(question, "Choices"), _by_id(question, "ChoiceDataExportTags")
    for place, at in enumerate(map(str, question.get("ChoiceOrder") or rows), 1):
        if at in tags or at == str(place):
            wording = f"{entry.question} - {_plain(rows[at].get('Display'))}"
            yield tags.get(at) or f"{name}_{at}", replace(entry, question=wording)
        else:  # Only an export says whether its columns are numbered by a row's ID or by its place.
            yield from ((f"{name}_{number}", entry) for number in (at, place))


def survey_labels(survey: Mapping[str, Any]) -> dict[str, ColumnLabels]:
    """From the contents of a QSF file."""
    return dict(pair for question in _questions(survey).values() for pair in _columns(question))


def export_labels(header: Sequence[Sequence[str]], survey: Mapping[str, Any] | None) -> dict[str, ColumnLabels]:
    """From an export's rows of names, wording and any import IDs, which tie each column to a question."""
    questions, named = (_questions(survey), survey_labels(survey)) if survey else ({}, {})
    labels = {}
    for name, wording, *rest in zip(*header, strict=True):
        entry = named.get(name.strip(), ColumnLabels())
        if (source := re.search(r"""["'](QID[0-9]+)([_-][0-9]+)?["']""", "".join(rest))) and source[1] in questions:
            entry = _answers(questions[source[1]])
        labels[name.strip()] = replace(entry, question=" ".join(wording.split()) or entry.question)
    return labels
