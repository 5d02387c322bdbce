"""Runs a job: rehearses it on the columns alone, computes every result, and only then writes any."""

from __future__ import annotations

import contextlib
import functools
import io
import logging
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from svypolars.cli.analyses import METHODS, Inputs, Table, candidates_of
from svypolars.cli.expressions import grouped
from svypolars.cli.jobs import Job, overwriting_faults, refuse
from svypolars.cli.keys import as_list, only
from svypolars.cli.outputs import AnalysisResult, about_analysis, print_results, write_results
from svypolars.cli.record import Record
from svypolars.cli.secrets import masked
from svypolars.cli.signatures import loaded
from svypolars.cli.steps import after_steps, design_of, with_input_labels
from svypolars.designs.cycles.combining import combine
from svypolars.designs.design import Design
from svypolars.designs.saving import SavedDesign
from svypolars.designs.summaries import settings
from svypolars.engines.base import rehearse
from svypolars.equations.fits.constraints import places_of
from svypolars.errors import JobError, SurveyError, require, warn
from svypolars.expressions.coding import INTERCEPT, term_label
from svypolars.expressions.columns import sql
from svypolars.expressions.formula import formula
from svypolars.expressions.terms import Terms
from svypolars.files.reads import recording
from svypolars.files.scanning import opened, scan_with
from svypolars.files.writing import SUFFIXES
from svypolars.inference.results import Result
from svypolars.tables.formats import FORMATS, check_installed, format_of
from svypolars.tables.report import Report
from svypolars.version import __version__

logger = logging.getLogger("svypolars")


def _designs(job: Job, base: Design, faults: dict[str, str], record: Record) -> dict[str, Design]:
    designs = {}
    for name, table in job.analyses.items():
        with _noting(name, faults), record.about(name):
            steps = with_input_labels([*job.steps, *table.get("steps", [])], job.input)
            design = after_steps(base, steps[len(job.steps) :], job.folder)
            design = design.filter(*map(sql, as_list(table.get("filter"))))
            for key, texts in only(table, *METHODS[table["method"]].groupings).items():
                design = grouped(design, key, as_list(texts))
            designs[name] = design
    owners = {name: as_list(table.get("fit", name))[0] for name, table in job.analyses.items()}
    return {name: designs[owner] for name, owner in owners.items() if owner in designs}


def _named_by(table: Table, by_name: Mapping[str, Any]) -> Any:
    """What an analysis's `fit` names: nothing, one entry, or for a list a dict of them."""
    if (names := table.get("fit")) is None:
        return None
    return {name: by_name[name] for name in names} if isinstance(names, list) else by_name[names]


@contextlib.contextmanager
def _noting(name: str, faults: dict[str, str]) -> Iterator[None]:
    try:
        yield
    except SurveyError as error:
        faults[name] = str(error)


def _rehearse_on_fit(job: Job, table: Table, design: Design) -> None:
    """There is no fit yet, so the terms are held against the columns and against the fit's formula."""
    fit, method, sample = job.analyses[as_list(table["fit"])[0]], table["method"], design._sample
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


def _rehearse(job: Job, base: Design, record: Record) -> dict[str, Design]:
    """Each analysis's design. Every method checks its names and types first, so it is run up to its first pass."""
    faults: dict[str, str] = {}
    designs = _designs(job, base, faults, record)
    for name, design in designs.items():
        table = job.analyses[name]
        with _noting(name, faults), record.about(name):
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
    refuse([about_analysis(job, name, fault) for name, fault in faults.items()], SurveyError)
    return designs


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


def _outcome(job: Job, name: str, design: Design, results: dict[str, Any]) -> AnalysisResult:
    """Computes one analysis, and adds its result to those that later ones may name."""
    table = job.analyses[name]
    method, inputs = (
        METHODS[table["method"]],
        Inputs(table, design, _named_by(table, results), job.folder),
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
        replicates = _replicate_options(job, name, design)
        if method.chart and "chart" in table:
            chart = _drawn(method.chart(result, inputs), table["chart"].rpartition(".")[2].lower())
    except SurveyError as error:
        raise SurveyError(about_analysis(job, name, str(error))) from error
    metadata = {
        "version": __version__,
        "design": settings(design._sample),
        "input": job.inputs,
        "steps": job.steps,
        "analysis": {"name": name, **table},
        **({"parameters": {key: item.value for key, item in job.parameters.items()}} if job.parameters else {}),
        **({"partition": job.partition(name)} if job.partition(name) else {}),
        **({"fit": _named_by(table, job.analyses)} if "fit" in table else {}),
        **({"replicate_options": replicates} if replicates else {}),
    }
    heading = (
        result._heading() if isinstance(result, Result) and not isinstance(result, Report) and not unseen else None
    )
    metadata = masked(metadata) | (result.metadata if isinstance(result, SavedDesign) else {})
    return AnalysisResult(shown, heading, metadata, chart, sheets)


def _outcomes(job: Job, designs: dict[str, Design], record: Record) -> dict[str, AnalysisResult]:
    results: dict[str, Any] = {}
    outcomes = {}
    for name in sorted(job.analyses, key=lambda name: "fit" in job.analyses[name]):
        with record.computing(name, designs[name]) as entry:
            outcomes[name] = _outcome(job, name, designs[name], results)
            entry["result_rows"] = outcomes[name].table.height
    return {name: outcomes[name] for name in job.analyses}


def _warn_of_unseeded(job: Job) -> None:
    tables = [*job.analyses.values(), *({"steps": cycle.steps} for cycle in job.cycles.values())]
    steps = [*job.steps, *(step for table in tables for step in table.get("steps", []))]
    random = {"the bootstrap": [step for step in steps if step.get("method") == "bootstrap"]}
    random["the draw"] = [source.design["draw"] for source in job.sources if "draw" in source.design]
    for what, uses in random.items():
        if any("seed" not in table for table in uses):
            remedy = "Give it one, such as seed = 1." if job.from_file else "Give it one, as in --seed 1."
            warn(f"There is no seed for {what}, so another run will give other results. {remedy}", "unseeded")


def _opened(job: Job, *, alone: bool) -> contextlib.AbstractContextManager[Any]:
    """Cycles must be on one engine, so their DuckDB files are scanned like any others."""
    is_scanned = not alone and "://" not in job.source
    return contextlib.nullcontext(scan_with(job.source, job.options)) if is_scanned else opened(job.source, job.options)


def _combined(job: Job, tables: Sequence[Any]) -> Design:
    designs: dict[Any, Design] = {}
    are_numbers = all(re.fullmatch("0|[1-9][0-9]{0,8}", key) for key in job.cycles)
    for (key, cycle), data in zip(job.cycles.items(), tables, strict=True):
        try:
            design = design_of(data, cycle.design, job.folder, cycle.source)
            designs[int(key) if are_numbers else key] = after_steps(
                design, with_input_labels(cycle.steps, cycle.input), job.folder
            )
        except SurveyError as error:
            raise SurveyError(f"cycle {key!r}: {error}") from error
    return combine(designs, **job.combine)


def run(job: Job, record: Record) -> None:
    """If any analysis fails, nothing is written or printed."""
    record.begin(job)
    if sys.stdout.isatty() and {"parquet", "arrow"} & set(map(job.printed_as, job.analyses)):
        raise JobError("Parquet and Arrow are not for a terminal. Give an output file, or pipe the result.")
    steps = with_input_labels(job.steps, job.input)
    _warn_of_unseeded(job)
    with recording(record.reads) as reads, contextlib.ExitStack() as stack:
        with record.timing("open"):
            tables = [stack.enter_context(_opened(source, alone=not job.cycles)) for source in job.sources]
        with record.timing("check"):
            base = _combined(job, tables) if job.cycles else design_of(tables[0], job.design, job.folder, job.source)
            designs = _rehearse(job, after_steps(base, steps, job.folder), record)
            refuse([*overwriting_faults(job, reads)])
            record.check_place()
        if record.checked_only:
            record.check_warnings()
            print("The job is sound.", file=sys.stderr)
            return
        with record.timing("compute"):
            record.count_input(base)
            outcomes = _outcomes(job, designs, record)
    refuse([*overwriting_faults(job, reads)])
    with record.timing("write"):
        write_results(job, outcomes, record)
        print_results(job, outcomes)
