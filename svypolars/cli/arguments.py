"""The command's flags. Each is stored as `section.key`, under the key that a job file would use."""

from __future__ import annotations

import argparse
import csv
from typing import Any

from svypolars.version import __version__

_EXIT_CODES = (
    "exit codes: 0 done; 1 the data cannot give an answer; 2 wrong flags or job file; 3 an output could not be written"
)


def _names(text: str) -> list[str]:
    """Names between commas. One that has a comma goes in double quotes."""
    return next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])


def _columns_or_numbers(text: str) -> list[str | float]:
    def read(item: str) -> str | float:
        try:
            return float(item)
        except ValueError:
            return item

    return [*map(read, _names(text))]


def _numbers(text: str) -> list[float]:
    try:
        return [*map(float, _names(text))]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers between commas, not {text!r}") from None


def _pairs(text: str) -> list[tuple[str, str]]:
    if not all("=" in item for item in _names(text)):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return [(name, value) for name, _, value in (item.rpartition("=") for item in _names(text))]


def _number_pairs(text: str) -> list[tuple[str, float]]:
    return [(name, (_numbers(value) or _numbers("?"))[0]) for name, value in _pairs(text)]


def _ratios(text: str) -> list[list[str]]:
    if not all(item.count("/") == 1 for item in _names(text)):
        raise argparse.ArgumentTypeError(f"expected NUMERATOR/DENOMINATOR, not {text!r}")
    return [item.split("/") for item in _names(text)]


class _Section:
    """A group of flags that fill one section of a job."""

    def __init__(self, command: argparse.ArgumentParser, name: str, title: str) -> None:
        self._group, self._name = command.add_argument_group(title), name

    def add(self, flag: str, metavar: str | None, text: str, key: str | None = None, **more: Any) -> None:
        more |= {"metavar": metavar} if metavar else {"action": "store_true", "default": None}
        self._group.add_argument(f"--{flag}", dest=f"{self._name}.{key or flag.replace('-', '_')}", help=text, **more)

    def listed(self, flag: str, metavar: str, text: str, read: Any = _names, key: str | None = None) -> None:
        self.add(flag, metavar, text, key, type=read, action="extend")


def _add_design(command: argparse.ArgumentParser) -> None:
    section = _Section(command, "design", "design")
    section.add("weights", "COLUMN", "the sampling weight")
    section.listed("strata", "COLUMNS", "strata; several are crossed")
    section.listed("psu", "COLUMNS", "the sampling unit of each stage")
    section.listed("population", "COLUMNS", "units in the stratum, for each stage", _columns_or_numbers)
    section.listed("fraction", "COLUMNS", "the fraction sampled, for each stage", _columns_or_numbers)
    section.add("inclusion", "COLUMN", "unequal first-stage probabilities")
    section.add("joint", "HOW", "brewer, hartley_rao or a file of joint probabilities")
    section.add("lonely-psu", "POLICY", "fail, certainty, adjust or average")
    section.add("df", "N", "degrees of freedom, in place of PSUs minus strata", type=float)
    section.add("preset", "SURVEY", "the published design of acs, nhanes, pisa and others")
    section.add("replicates", "PATTERN", "replicate weights: '^rep[0-9]+$', or names between commas")
    section.add("replicate-method", "METHOD", "brr, fay, jk1, jk2, jkn, sdr, bootstrap or other", "method")
    section.add("rho", "X", "Fay's coefficient", type=float)
    section.listed("scale", "X", "the multiplier of all replicates, or of each", _numbers)
    section.add("factors", None, "the replicate columns multiply the weight")
    section.add("center", "WHERE", "estimate or replicate_mean")
    section = _Section(command, "steps", "domain and variance")
    section.add("filter", "SQL", 'analyse only the rows where this holds, such as "age >= 20"', action="append")
    section.add("to-replicates", "METHOD", "make replicates: jackknife, brr, fay or bootstrap")
    section.add("replicate-count", "N", "the number of bootstrap replicates", type=int)
    section.add("seed", "N", "the bootstrap's seed", type=int)
    section.add(
        "with-variance", "KIND", "design, with_replacement, superpopulation, superpopulation_approx, scott_wild"
    )


def _add_files(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="a file, a folder, a quoted glob, or - for standard input")
    section = _Section(command, "input", "input (needed only when a message asks)")
    section.add(
        "input-format", "FORMAT", "csv, tsv, parquet, arrow, duckdb, excel, xpt, sas7bdat, stata, spss", "format"
    )
    section.add("separator", "CHAR", "the character between fields, or 'tab'")
    section.add("decimal", "CHAR", "the decimal mark")
    section.add("encoding", "NAME", "such as cp1252")
    section.add("skip-rows", "N", "rows above the header", type=int)
    section.listed("null-values", "CODES", "more codes for missing: CODE for all columns, or COLUMN=CODE")
    section.listed("types", "COLUMN=TYPE", "text, integer, float, boolean or date", _pairs)
    section.listed("columns", "COLUMNS", "read only these")
    section.add("sheet", "NAME", "a workbook's sheet")
    section.add("table", "NAME", "a table in a DuckDB file")
    section.add("query", "SQL", "a query on a DuckDB file")
    section.add("labels", None, "use the value labels of a SAS, Stata or SPSS file")
    section.add("catalog", "FILE", "a SAS file's catalog of labels")
    group = command.add_argument_group("output")
    group.add_argument(
        "--format", choices=("table", "csv", "json", "parquet", "arrow"), help="default: a readable table"
    )
    group.add_argument("--output", "-o", metavar="FILE", help="write a .parquet, .arrow, .csv, .json or .duckdb file")
    group.add_argument("--output-table", metavar="NAME", help="the table to replace in a DuckDB output")
    group.add_argument("--explain", action="store_true", help="print each pass's SQL or plan to standard error")


def _add_model(command: argparse.ArgumentParser, *, fitted: bool = True) -> _Section:
    section = _Section(command, "model", "model")
    section.add("formula", "TEXT", 'such as "y ~ x + C(g)"', required=True)
    section.add("family", "NAME", "gaussian (the default), binomial, poisson, gamma, inverse_gaussian")
    section.add("link", "NAME", "in place of the family's own")
    if fitted:
        section.add("information", "KIND", "expected or observed")
        section.add("refit", "HOW", "on replicates: full or one_step")
    return section


def _add_test(command: argparse.ArgumentParser) -> _Section:
    section = _Section(command, "test", "test")
    section.listed("methods", "NAMES", "the procedures to show; by default all that need no refitting")
    section.add("components", None, "show the tested vector instead")
    return section


def _add_statistics(command: argparse.ArgumentParser) -> None:
    section = _Section(command, "estimate", "statistics")
    for name in ("mean", "total", "proportion", "quantile", "variance"):
        section.listed(name, "COLUMNS", f"the {name} of each" + " level" * (name == "proportion"))
    section.listed("ratio", "A/B", "the ratio of two totals", _ratios)
    section.add("count", None, "the population's size")
    section.listed("by", "COLUMNS", "estimate for each group")
    section.listed("probabilities", "P", "of the quantiles (default: 0.5)", _numbers)
    section.add("interval", "KIND", "of a proportion: logit, korn_graubard, wilson or wald")
    section.add("confidence", "LEVEL", "default: 0.95", type=float)
    section.add("deff", None, "add design effects")


def parser() -> argparse.ArgumentParser:
    """The whole command."""
    top = argparse.ArgumentParser(
        "svypolars", description="Statistical inference for complex surveys.", epilog=_EXIT_CODES, allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"svypolars {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, usage: str) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=text, description=text, epilog=_EXIT_CODES, allow_abbrev=False, prog=f"svypolars {name}"
        )
        own.usage = f"svypolars {name} {usage} [options]"
        own.add_argument("--verbose", "-v", action="store_true", help="log each pass over the data")
        return own

    estimate = command("estimate", "means, totals, ratios, proportions and quantiles", "FILE --mean COLUMNS")
    _add_statistics(estimate)
    glm = command("glm", "fit a generalized linear model", "FILE --formula TEXT")
    section = _add_model(glm)
    section.listed("by", "COLUMNS", "fit for each group")
    section.add("confidence", "LEVEL", "default: 0.95", type=float)
    section.add("exponentiate", None, "show odds or rate ratios")
    score = command("score-test", "test terms against a null model", "FILE --formula TEXT --add TERMS")
    _add_model(score)
    section = _add_test(score)
    section.add("add", "TERMS", 'the terms to test, such as "x + C(g)"', "terms", required=True, action="append")
    section.listed("null", "TERM=VALUE", "their values under the null hypothesis (default: 0)", _number_pairs)
    weights = command("weights-test", "test whether the weights matter in a regression", "FILE --formula TEXT")
    _add_model(weights, fitted=False)
    _add_test(weights)
    describe = command("describe", "count the strata and PSUs, and sum up the weights", "FILE")
    for each in (estimate, glm, score, weights, describe):
        _add_design(each)
        _add_files(each)
    run = command("run", "run the analyses of a job file", "JOB")
    run.add_argument("job", metavar="JOB", help="a TOML file")
    run.add_argument("--check", action="store_true", help="check the job and its columns, and compute nothing")
    return top


def replicate_columns(text: str) -> str | list[str]:
    """A pattern as it is, or else a list of names."""
    return text if text.startswith("^") else _names(text)
