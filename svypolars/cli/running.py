"""Runs a job: rehearses it on the columns alone, computes every result, and only then writes any."""

from __future__ import annotations

import contextlib
import functools
import io
import logging
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import polars as pl

from svypolars.cli.analyses import METHODS, Inputs, Table, candidates_of
from svypolars.cli.expressions import grouped
from svypolars.cli.jobs import Job, overwriting_faults, refuse
from svypolars.cli.keys import as_list, only
from svypolars.cli.signals import uninterrupted
from svypolars.cli.signatures import loaded
from svypolars.cli.steps import after_steps, design_of, with_input_labels
from svypolars.designs.design import Design
from svypolars.designs.summaries import settings
from svypolars.engines.base import rehearse
from svypolars.equations.fits.constraints import places_of
from svypolars.errors import JobError, SurveyError, require, warn
from svypolars.expressions.coding import INTERCEPT, term_label
from svypolars.expressions.columns import sql
from svypolars.expressions.formula import formula
from svypolars.expressions.terms import Terms
from svypolars.files.reads import recording
from svypolars.files.scanning import opened
from svypolars.files.writing import SUFFIXES, FileOutput, TableOutput, staged, write_table
from svypolars.inference.results import Result, render
from svypolars.tables.books import sheets_of
from svypolars.tables.formats import FORMATS, WRITERS, check_installed, format_of, formatted
from svypolars.tables.report import Report
from svypolars.tables.sheet import Sheet
from svypolars.tables.writers.book import Book, Chapter
from svypolars.tables.writers.text import lines_of
from svypolars.version import __version__

logger = logging.getLogger("svypolars")


@dataclass(frozen=True)
class AnalysisResult:
    """One analysis's results. `heading` says what the table is about."""

    table: pl.DataFrame
    heading: str | None
    metadata: dict[str, Any]
    chart: bytes | None
    sheets: Sequence[Sheet]
    """The table as it would be published, if it has such a form and an output wants it."""


def _designs(job: Job, base: Design, faults: dict[str, str]) -> dict[str, Design]:
    designs = {}
    for name, table in job.analyses.items():
        with _noting(name, faults):
            steps = with_input_labels([*job.steps, *table.get("steps", [])], job.input)
            design = after_steps(base, steps[len(job.steps) :], job.folder)
            design = design.filter(*map(sql, as_list(table.get("filter"))))
            for key, texts in only(table, *METHODS[table["method"]].groupings).items():
                design = grouped(design, key, as_list(texts))
            designs[name] = design
    return {name: designs[key] for name, table in job.analyses.items() if (key := table.get("fit", name)) in designs}


@contextlib.contextmanager
def _noting(name: str, faults: dict[str, str]) -> Iterator[None]:
    try:
        yield
    except SurveyError as error:
        faults[name] = str(error)


def _rehearse_on_fit(job: Job, table: Table, design: Design) -> None:
    """There is no fit yet, so the terms are held against the columns and against the fit's formula."""
    fit, method, sample = job.analyses[table["fit"]], table["method"], design._sample
    if "data" in table:
        loaded(table["data"], job.folder)
    elif fit["method"] != "glm":
        return
    elif method == "score_scan" and isinstance(candidates_of(table), pl.Expr):
        sample.select(candidates_of(table))
    elif method in ("score_test", "score_scan"):
        for text in as_list(table.get("terms", table.get("candidates"))):
            Terms.named(text, sample.columns)
    elif method in ("wald_test", "lr_test"):
        terms = Terms.of(formula(fit["formula"]), sample.columns)
        labels = [INTERCEPT, *(term_label(term, terms.variables) for term in terms.terms)]
        for text in as_list(table["terms"]):
            if isinstance(text, str) and "[" not in text:
                places_of(text, labels, labels)


def _formats(table: Table) -> list[str]:
    suffixes = (Path(path).suffix.lower() for path in as_list(table.get("output")))
    return [FORMATS[suffix] for suffix in suffixes if suffix in FORMATS]


def _rehearse(job: Job, base: Design) -> dict[str, Design]:
    """Each analysis's design. Every method checks its names and types first, so it is run up to its first pass."""
    faults: dict[str, str] = {}
    designs = _designs(job, base, faults)
    for name, design in designs.items():
        table = job.analyses[name]
        with _noting(name, faults):
            if "chart" in table:
                require("altair", "plot", "A chart")
                require("vl_convert", "plot", "A chart")
            for kind in (*_formats(table), *map(format_of, job.books)):
                check_installed(kind)
            if "fit" in table:
                _rehearse_on_fit(job, table, design)
            else:
                inputs = Inputs(table, design, None, job.folder)
                rehearse(functools.partial(METHODS[table["method"]].compute, inputs))
    refuse([_about(job, name, fault) for name, fault in faults.items()], SurveyError)
    return designs


def _about(job: Job, name: str, message: str) -> str:
    return f"analysis {name!r}: {message}" if job.from_file else message


def _drawn(chart: Any, suffix: str) -> bytes:
    if suffix in ("png", "pdf"):
        chart.save(image := io.BytesIO(), format=suffix, scale_factor=2)
        return image.getvalue()
    chart.save(text := io.StringIO(), format=suffix)
    return text.getvalue().encode()


def _replicate_options(job: Job, name: str, design: Design) -> dict[str, Any] | None:
    """For a table of replicate weights, the arguments that read it back. Without them it gives no standard error."""
    table = job.analyses[name]
    if table["method"] != "frame" or not design._sample.replicates:
        return None
    options = design.replicate_options(**only(table, "weight", "prefix"))
    kinds = {job.printed_as(name), *(SUFFIXES.get(Path(path).suffix.lower()) for path in as_list(table.get("output")))}
    if len(set(options["scale"])) > 1 and not kinds & {"parquet", "arrow", "duckdb"}:
        warn(
            "The replicates have unequal multipliers, which this format cannot hold, and without them the weights "
            "give no standard error. Write Parquet, Arrow or DuckDB as well.",
            "multipliers_not_saved",
        )
    return options


def _outcomes(job: Job, designs: dict[str, Design]) -> dict[str, AnalysisResult]:
    results: dict[str, Any] = {}
    outcomes = {}
    for name in sorted(job.analyses, key=lambda name: "fit" in job.analyses[name]):
        table = job.analyses[name]
        method, inputs = (
            METHODS[table["method"]],
            Inputs(table, designs[name], results.get(table["fit"]) if "fit" in table else None, job.folder),
        )
        logger.info("analysis %r", name)
        try:
            result = results[name] = method.compute(inputs)
            unseen = table.get("format") == "none" and "output" not in table
            shown = pl.DataFrame() if unseen else method.show(result, table)
            is_printed = isinstance(result, Report) and job.printed_as(name) == "table"
            wanted = _formats(table) or job.in_book(name) or is_printed
            report, chart = method.report(result, table) if wanted else None, None
            sheets = report._sheets() if report else ()
            replicates = _replicate_options(job, name, designs[name])
            if method.chart and "chart" in table:
                chart = _drawn(method.chart(result, inputs), table["chart"].rpartition(".")[2].lower())
        except SurveyError as error:
            raise SurveyError(_about(job, name, str(error))) from error
        metadata = {
            "version": __version__,
            "design": settings(designs[name]._sample),
            "input": job.input,
            "steps": job.steps,
            "analysis": {"name": name, **table},
            **({"fit": job.analyses[table["fit"]]} if "fit" in table else {}),
            **({"replicate_options": replicates} if replicates else {}),
        }
        heading = (
            result._heading() if isinstance(result, Result) and not isinstance(result, Report) and not unseen else None
        )
        outcomes[name] = AnalysisResult(shown, heading, metadata, chart, sheets)
    return {name: outcomes[name] for name in job.analyses}


def _sheets(name: str, outcome: AnalysisResult) -> Sequence[Sheet]:
    notes = (outcome.heading or "").splitlines()
    return outcome.sheets or [
        replace(sheet, title=name, notes=[*notes, *sheet.notes]) for sheet in sheets_of(outcome.table)
    ]


def _write_formatted(kind: str, name: str, outcome: AnalysisResult, file: IO[bytes]) -> None:
    file.write(formatted(kind, outcome.sheets if kind == "excel" else _sheets(name, outcome), outcome.table))


def _write_book(kind: str, job: Job, outcomes: dict[str, AnalysisResult], file: IO[bytes]) -> None:
    chapters = [Chapter(name, _sheets(name, outcome)) for name, outcome in outcomes.items() if job.in_book(name)]
    file.write(WRITERS[kind](Book(chapters, job.book.get("title", ""))))


def _outputs(job: Job, name: str, outcome: AnalysisResult) -> Iterator[FileOutput | TableOutput]:
    table = job.analyses[name]
    for path in map(job.located, as_list(table.get("output"))):
        if (kind := (SUFFIXES | FORMATS)[path.suffix.lower()]) in FORMATS.values():
            yield FileOutput(path, functools.partial(_write_formatted, kind, name, outcome))
        elif kind == "duckdb":
            yield TableOutput(path, table.get("table", name), outcome.table, outcome.metadata)
        else:
            yield FileOutput(path, functools.partial(write_table, outcome.table, kind, outcome.metadata))
    if (chart := outcome.chart) is not None:
        yield FileOutput(job.located(table["chart"]), lambda file: file.write(chart))


def _print(job: Job, outcomes: dict[str, AnalysisResult]) -> None:
    gap = ""
    for name, outcome in outcomes.items():
        if (kind := job.printed_as(name)) == "table":
            body = (
                "\n".join(lines_of(outcome.sheets)) if outcome.sheets and not outcome.heading else render(outcome.table)
            )
            lines = [f"[{name}]" if job.from_file else None, outcome.heading, body]
            print(gap + "\n".join(filter(None, lines)))
            gap = "\n"
        elif kind != "none":
            write_table(outcome.table, kind, outcome.metadata, content := io.BytesIO())
            sys.stdout.flush()
            sys.stdout.buffer.write(content.getvalue())


def run(job: Job, *, check_only: bool = False) -> None:
    """If any analysis fails, nothing is written or printed."""
    if sys.stdout.isatty() and {"parquet", "arrow"} & set(map(job.printed_as, job.analyses)):
        raise JobError("Parquet and Arrow are not for a terminal. Give an output file, or pipe the result.")
    steps = with_input_labels(job.steps, job.input)
    with recording() as reads, opened(job.source, job.options) as data:
        designs = _rehearse(job, after_steps(design_of(data, job.design, job.folder), steps, job.folder))
        refuse([*overwriting_faults(job, reads)])
        if check_only:
            print("The job is sound.", file=sys.stderr)
            return
        outcomes = _outcomes(job, designs)
    refuse([*overwriting_faults(job, reads)])
    outputs = [output for name, outcome in outcomes.items() for output in _outputs(job, name, outcome)]
    for path in map(job.located, job.books):
        outputs.append(FileOutput(path, functools.partial(_write_book, format_of(path), job, outcomes)))
    with staged(outputs) as place, uninterrupted():
        place()
        for path in dict.fromkeys(output.path for output in outputs):
            print(f"wrote {path}", file=sys.stderr)
    _print(job, outcomes)
