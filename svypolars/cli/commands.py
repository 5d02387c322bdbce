"""Each command's flags as a job, so that commands and job files are checked and run by the same code."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from svypolars.cli.arguments import replicate_columns
from svypolars.cli.jobs import FORMAT_VERSION, job_of, read_job
from svypolars.cli.main import JobError
from svypolars.cli.running import run
from svypolars.engines.base import listing_of, tracing


def _section(flags: argparse.Namespace, name: str) -> dict[str, Any]:
    pairs = ((key.partition("."), value) for key, value in vars(flags).items())
    return {key: value for (section, _, key), value in pairs if section == name and key and value is not None}


def _input(flags: argparse.Namespace) -> dict[str, Any]:
    table = {"path": flags.file, **_section(flags, "input")}
    if table.get("separator") in ("tab", r"\t"):
        table["separator"] = "\t"
    if "types" in table:
        table["types"] = dict(table["types"])
    if any("=" in code for code in table.get("null_values", ())):
        by_column: dict[str, list[str]] = {}
        for name, mark, code in (item.rpartition("=") for item in table["null_values"]):
            if not mark:
                raise JobError("Write every item of --null-values as COLUMN=CODE, or none.")
            by_column.setdefault(name, []).append(code)
        table["null_values"] = by_column
    return table


def _design_and_steps(flags: argparse.Namespace) -> dict[str, Any]:
    design, asked = _section(flags, "design"), _section(flags, "steps")
    if "replicates" in design:
        design["replicates"] = replicate_columns(design["replicates"])
    steps = [{"step": "filter", "condition": asked["filter"]}] if "filter" in asked else []
    bootstrap = {key: asked[flag] for key, flag in (("count", "replicate_count"), ("seed", "seed")) if flag in asked}
    if "to_replicates" in asked:
        shared: dict[str, Any] = {key: design.pop(key) for key in ("rho", "center") if key in design}
        steps.append({"step": "to_replicates", "method": asked["to_replicates"], **shared, **bootstrap})
    elif bootstrap:
        raise JobError("--replicate-count and --seed need --to-replicates bootstrap.")
    if "with_variance" in asked:
        steps.append({"step": "with_variance", "kind": asked["with_variance"]})
    return {"design": design, "steps": steps}


def _analyses(flags: argparse.Namespace) -> dict[str, Any]:
    method, model, test = flags.command.replace("-", "_"), _section(flags, "model"), _section(flags, "test")
    if flags.output and flags.format:
        raise JobError("The output's name decides its format, so leave out --format.")
    output = {"output": flags.output, "table": flags.output_table, "format": flags.format}
    own = {
        "method": method,
        **_section(flags, "estimate"),
        **test,
        **{k: v for k, v in output.items() if v is not None},
    }
    if "null" in own:
        own["null"] = dict(own["null"])
    if method == "score_test":
        return {"null model": {"method": "glm", "format": "none", **model}, method: {**own, "fit": "null model"}}
    return {method: own | model}


def carry_out(flags: argparse.Namespace) -> None:
    """Do what the flags say."""
    if flags.command == "run":
        run(read_job(Path(flags.job)), check_only=flags.check)
        return
    document = {"version": FORMAT_VERSION, "input": _input(flags), "analyses": _analyses(flags)}
    job = job_of(document | _design_and_steps(flags), Path(), from_file=False)
    if not flags.explain:
        run(job)
        return
    with tracing() as queries:
        run(job)
    print(listing_of(queries), file=sys.stderr)
