"""A design's own tables: its description, its rows with weights, and its variances side by side."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from svypolars.engines.base import Aggregate, sum_of
from svypolars.engines.folds import Batch, Fold
from svypolars.errors import SurveyError, listing
from svypolars.expressions.columns import HIDDEN
from svypolars.expressions.tree import Expr, when
from svypolars.imputations.imputed import Imputed
from svypolars.inference.arrays import Array, ratio
from svypolars.inference.grouped import GROUPING
from svypolars.inference.results import table, with_groups
from svypolars.survey.sample import SUPERPOPULATION, Generated, Sample, Supplied
from svypolars.survey.survey import Survey
from svypolars.tables.counts import ROWS, whole
from svypolars.variances.forms import KINDS, has_population

MAX_EXPORTED = 10_000


def settings(sample: Sample) -> dict[str, Any]:
    """What was asked for, as plain values. Reads no rows."""
    structure, replicates = sample.structure, sample.replicates
    asked: dict[str, Any] = {"weights": structure.weights, "strata": list(structure.strata), "psu": list(structure.psu)}
    for kind in ("population", "fraction"):
        sizes = [size.source if size and size.kind == kind else None for size in structure.sizes]
        asked[kind] = sizes if any(sizes) else None
    asked["inclusion"] = structure.inclusion
    asked["joint"] = "given" if isinstance(structure.joint, pl.DataFrame) else structure.joint
    if isinstance(replicates, Supplied):
        asked["replicates"] = f"{replicates.method}, {len(replicates.columns)} columns"
    else:
        asked["lonely_psu"] = None if structure.lonely_psu == "fail" else structure.lonely_psu
    if isinstance(replicates, Generated):
        details = {"fay": f", rho {replicates.rho}", "bootstrap": f", {replicates.count} with seed {replicates.seed}"}
        details["sdr"] = f", {replicates.count}" + f" in the order of {', '.join(replicates.order)}" * bool(
            replicates.order
        )
        asked["replicates"] = replicates.method + details.get(replicates.method, "")
    if isinstance(engine := sample.engine, Imputed):
        names = listing((name for name in engine.versions if not name.startswith(HIDDEN)), 20, quoted=False)
        asked["imputations"] = f"stacked by {engine.by}" if engine.by else names and f"{engine.count} of {names}"
    asked["regrouped"] = [step.kind for step in structure.regroupings]
    asked["adjustments"] = [step.adjustment.title for step in sample.adjustments]
    asked["filters"] = [sample.columns.title(node.value) for node in sample.domain.walk() if node.op == "column"]
    asked["standardized"] = sample.standard and list(sample.standard.columns)
    asked |= {
        "groups": list(sample.groups),
        "grouping_sets": [*map(list, sample.sets or ())],
        "variance": sample.chosen_variance,
        "df": sample.df,
    }
    return {name: value for name, value in asked.items() if value}


def describe(survey: Survey) -> pl.DataFrame:
    """Strata and PSUs are the whole design's; rows, degrees of freedom and weights are the domain's."""
    weight, layout = survey.weight, survey.layout
    parts = [sum_of(weight), sum_of(weight * weight), Aggregate("min", (weight,)), Aggregate("max", (weight,))]
    sums = survey.count(survey.domain, aggregates=list(dict.fromkeys([*parts, ROWS])))
    n = sums.values[ROWS]
    total, squares, least, most = (np.where(n > 0, sums.values[part], np.nan) for part in parts)
    supplied = isinstance(survey.sample.replicates, Supplied)
    lonely = [] if supplied else [str(label) for label in layout.lonely_labels(layout.first)]

    def counted(value: int | None) -> pl.Series:
        return pl.Series([value], dtype=pl.Int64)

    return table(
        {
            "rows": counted(int(layout.rows.sum())),
            "n": whole(n),
            "strata": counted(None if supplied else len(layout.first.sampled)),
            "psus": counted(None if supplied else int(layout.first.sampled.sum())),
            "replicates": counted(survey.replicates.count if survey.replicates else None),
            "df": sums.df[0],
            "weight_sum": total,
            "weight_min": least,
            "weight_mean": ratio(total, n),
            "weight_max": most,
            "kish_deff": ratio(n * squares, total**2),
            "lonely_strata": counted(len(lonely)),
            "lonely_labels": pl.Series([listing(lonely, 50, quoted=False) or None], dtype=pl.String),
        }
    )


def weight_histogram(survey: Survey, bins: int) -> tuple[Array, Array]:
    """The edges of equal bins that span the domain's final weights, and the rows in each."""
    weight = survey.weight
    ends = [Aggregate(kind, (weight,)) for kind in ("min", "max")]
    extremes = survey.engine.aggregate("find the range of the weights", [], ends, survey.domain)
    if not extremes.size:
        raise SurveyError("No rows are in the domain.")
    edges = np.histogram_bin_edges([extremes[end][0] for end in ends], bins)

    def kernel(batch: Batch) -> list[Array]:
        return [np.histogram(np.clip(batch[weight], edges[0], edges[-1]), edges)[0]]

    return edges, survey.engine.rows(survey.domain).fold(Fold.of("count the weights", [weight], 1, kernel))[0]


def replicate_names(survey: Survey, prefix: str) -> list[str]:
    """The names of the exported replicate columns."""
    count = survey.replicates.count if survey.replicates else 0
    if count > MAX_EXPORTED:
        raise SurveyError(
            f"There are {count:,} replicates, and at most {MAX_EXPORTED:,} can become columns. "
            "Use to_replicates('bootstrap') for fewer."
        )
    return [f"{prefix}{number + 1}" for number in range(count)]


def weight_columns(survey: Survey, weight: str, prefix: str) -> dict[str, Expr]:
    """The final weight and each replicate's, by name."""
    columns = {weight: survey.weight}
    if replicates := survey.replicates:
        weighted, names = replicates.rows(replicates.weighted), replicate_names(survey, prefix)
        columns |= {name: when(weighted, replicates.expression(number)) for number, name in enumerate(names)}
    return columns


def export(survey: Survey, weight: str, prefix: str) -> Any:
    """The domain's rows with their final and replicate weights."""
    names = replicate_names(survey, prefix)
    if clashes := [name for name in (weight, *names) if name in survey.columns.types] or [weight] * (weight in names):
        raise SurveyError(f"There is already a column {listing(clashes)}. Pass other names as weight= and prefix=.")
    return survey.engine.export(weight_columns(survey, weight, prefix), survey.sample.domain)


def replicate_options(survey: Survey, weight: str, prefix: str) -> dict[str, Any]:
    """The arguments under which `replicate_design` reads `export`'s table back."""
    if not survey.sample.replicates:
        raise SurveyError("The design has no replicates. Call to_replicates() first.")
    least = Aggregate("min", (survey.weight,))
    counted = survey.count(survey.domain, aggregates=[least])
    return ({"negative_weights": True} if counted.values[least][0] < 0 else {}) | {
        "weights": weight,
        "replicates": replicate_names(survey, prefix),
        "method": "other",
        "scale": survey.with_replicates(survey.domain)[2].tolist(),
        "center": survey.sample.replicates.center,
        "df": float(counted.df[0, 0]) or None,
    }


def compare_variances(survey: Survey, tidy: Callable[[Survey], pl.DataFrame], totals: bool) -> pl.DataFrame:
    """`tidy` under each kind of variance that applies, with a row for each estimate and kind."""
    if survey.replicates:
        raise SurveyError("compare_variances needs strata and PSUs, not replicates.")
    applicable = has_population(survey.layout) and not totals
    kinds = [kind for kind in KINDS if applicable or kind not in SUPERPOPULATION]
    frames = [tidy(replace(survey, sample=replace(survey.sample, chosen_variance=kind))) for kind in kinds]
    errors = np.column_stack([frame["std_error"].to_numpy() for frame in frames])
    reference = errors[:, [kinds.index("superpopulation")]] if applicable else np.nan
    first = frames[0]
    labels = pl.DataFrame(first.get_columns()[: first.columns.index("estimate") + 1])[
        np.repeat(np.arange(len(first)), len(kinds))
    ]
    numbers = {
        "variance": pl.Series(kinds * len(first), dtype=pl.String),
        "std_error": errors.ravel(),
        "df": np.column_stack([frame["df"].to_numpy() for frame in frames]).ravel(),
        "shortfall": (1 - ratio(errors, reference)).ravel(),
    }
    last = {GROUPING: np.repeat(first[GROUPING].to_numpy(), len(kinds))} if first.columns[-1] == GROUPING else {}
    return with_groups({series.name: series for series in labels.get_columns()}, table(numbers | last))
