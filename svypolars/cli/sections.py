"""The sections of a job file, and the keys that each may have."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from svypolars.cli.analyses import METHODS, Table
from svypolars.cli.keys import (
    DATE,
    FLAG,
    TABLE,
    TEXT,
    WHOLE,
    Keys,
    checked,
    choice,
    faults_by_method,
    faults_in,
    list_of,
    needed,
    some,
    table_of,
)
from svypolars.cli.signatures import LABEL, keys_of
from svypolars.cli.steps import DESIGN_KEYS, SQL, STEPS
from svypolars.designs.cycles.combining import combine
from svypolars.errors import SurveyError, listing
from svypolars.files.replacing import Partition
from svypolars.files.writing import SUFFIXES
from svypolars.tables.formats import FORMATS

CHART_SUFFIXES = (".png", ".svg", ".pdf", ".html")


def _check_path(text: str, suffixes: Sequence[str] = ()) -> None:
    if not text or "\0" in text:
        raise SurveyError(f"{text!r} is not a path.")
    if suffixes and Path(text).suffix.lower() not in suffixes:
        raise SurveyError(f"The name {text!r} must end in one of {listing(suffixes, 12, quoted=False)}.")


def _check_partition(partition: Partition) -> None:
    if not all(str(part).strip() for pair in partition.items() for part in pair):
        raise SurveyError("No name or value may be empty.")


_PATH = checked(TEXT, _check_path)
_PARTITION = checked(table_of(TEXT | WHOLE | FLAG | DATE), _check_partition)
_TOP: Keys = {
    "version": needed(WHOLE),
    "parameters": TABLE,
    "partition": _PARTITION,
    "input": needed(TABLE),
    "design": TABLE,
    "steps": list_of(TABLE),
    "analyses": needed(table_of(TABLE)),
    "book": TABLE,
    "cycles": table_of(TABLE),
    "combine": TABLE,
}
_CYCLE: Keys = {"input": TABLE, "design": TABLE, "steps": list_of(TABLE)}
_COMBINE = keys_of(combine, "designs")
_BOOK: Keys = {"output": needed(some(checked(_PATH, lambda text: _check_path(text, [*FORMATS])))), "title": TEXT}
_INPUT: Keys = {
    "path": needed(_PATH),
    **dict.fromkeys(("format", "separator", "decimal", "encoding", "table", "query", "date_format"), TEXT),
    **dict.fromkeys(("skip_rows", "skip_footer"), WHOLE),
    "null_values": some(LABEL) | table_of(some(LABEL)),
    "types": table_of(TEXT),
    "columns": list_of(TEXT),
    "sheet": TEXT | WHOLE,
    "labels": FLAG | list_of(TEXT),
    "catalog": _PATH,
    "keep_missing": FLAG,
    "union": FLAG,
    "source": TEXT,
    "layout": _PATH | table_of(list_of(WHOLE)),
}
_OUTPUT: Keys = {
    "output": some(checked(_PATH, lambda text: _check_path(text, [*SUFFIXES, *FORMATS]))),
    "table": TEXT,
    "partition": _PARTITION,
    "format": choice(("table", "csv", "json", "parquet", "arrow", "none")),
}
_OWN_DESIGN: Keys = {"filter": some(SQL), "steps": list_of(TABLE)}
_CHART: Keys = {"chart": checked(_PATH, lambda text: _check_path(text, CHART_SUFFIXES)), "color": TEXT, "facet": TEXT}
_ANALYSES = {
    name: {**method.keys, **_OWN_DESIGN, **_OUTPUT, **(_CHART if method.chart else {}), **method.chart_keys}
    for name, method in METHODS.items()
}
_STEPS = {name: step.keys for name, step in STEPS.items()}


def _step_faults(steps: Any, place: str) -> Iterator[str]:
    for number, step in enumerate(steps if list_of(TABLE).accepts(steps) else (), 1):
        yield from faults_by_method(step, _STEPS, f"{place}step {number}", "step")


def cycles_of(document: Table) -> dict[str, Table]:
    """Each cycle's tables. The job's own input and design have the keys that the cycles share."""

    def merged(cycle: Table, section: str) -> Any:
        shared, given = document.get(section, {}), cycle.get(section, {})
        return shared | given if isinstance(shared, dict) and isinstance(given, dict) else given

    cycles = document["cycles"] if _TOP["cycles"].accepts(document.get("cycles")) else {}
    return {
        key: {**cycle, **{name: merged(cycle, name) for name in ("input", "design")}} for key, cycle in cycles.items()
    }


def key_faults(document: Table) -> Iterator[str]:
    """A sentence for each unknown, missing or ill-typed key of a job."""
    cycles = cycles_of(document)
    yield from faults_in({"input": {}, **document} if cycles else document, _TOP, "job")
    if not cycles and document.keys() & {"cycles", "combine"}:
        yield "job: to combine, give each cycle a table such as [cycles.2020]."
    for key, cycle in cycles.items():
        yield from faults_in(cycle, _CYCLE, f"cycle {key!r}")
        for section, keys in (("input", _INPUT), ("design", DESIGN_KEYS)):
            if isinstance(cycle[section], dict):
                yield from faults_in(cycle[section], keys, f"cycle {key!r}, {section}")
        yield from _step_faults(cycle.get("steps"), f"cycle {key!r}, ")
    for section, keys in (("input", _INPUT), ("design", DESIGN_KEYS), ("book", _BOOK), ("combine", _COMBINE)):
        if isinstance(document.get(section), dict) and not (cycles and section in _CYCLE):
            yield from faults_in(document[section], keys, section)
    yield from _step_faults(document.get("steps"), "")
    if _TOP["analyses"].accepts(document.get("analyses")):
        for name, table in document["analyses"].items():
            yield from faults_by_method(table, _ANALYSES, f"analysis {name!r}")
            yield from _step_faults(table.get("steps"), f"analysis {name!r}, ")


def keys_at(place: tuple[str, ...], table: Table) -> Keys:
    """The keys of the table that these keys of a job lead to; none if it is not one of the job's own sections."""
    match place:
        case ("input",) | ("cycles", _, "input"):
            return _INPUT
        case ("book",):
            return _BOOK
        case ("combine",):
            return _COMBINE
        case ("design",) | ("cycles", _, "design"):
            return DESIGN_KEYS
        case ("analyses", _):
            return _ANALYSES.get(str(table.get("method")), {})
        case (*_, "steps"):
            return _STEPS.get(str(table.get("step")), {})
    return {}
