"""From a sample's structure to its layout, including the redrawn strata of Graubard and Korn (2002), section 5."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from svypolars.engines.base import Aggregate, Engine
from svypolars.errors import SurveyError, listing
from svypolars.expressions.coding import level_label
from svypolars.expressions.tree import Expr, KeyTable, lift, literal, when
from svypolars.inference.arrays import Array
from svypolars.survey.layout import Layout, Quantity, SamplingPlan, read_layout
from svypolars.survey.sample import ROW_NUMBER, Generated, Sample, Size


def _needs_each_unit(sample: Sample) -> bool:
    structure = sample.structure
    return (
        isinstance(sample.replicates, Generated)
        or sample.variance == "bias_reduced"
        or structure.inclusion is not None
        or any(step.kind != "pool" for step in structure.regroupings)
    )


def plan_of(sample: Sample) -> SamplingPlan:
    """The design as it was declared, before any redrawing of its strata."""
    structure, columns = sample.structure, sample.columns

    def quantity(role: str, source: str | float | None) -> Quantity | None:
        if source is None:
            return None
        return Quantity(role, repr(source), columns.number(source) if isinstance(source, str) else lift(source))

    def sized(size: Size | None) -> Quantity | None:
        return quantity(size.kind, size.source) if size else None

    psu = structure.psu or ((ROW_NUMBER,) if _needs_each_unit(sample) else ())
    return SamplingPlan(
        quantity("weights", structure.weights),
        tuple(map(columns.key, structure.strata)),
        tuple((columns.key(name),) for name in psu) or ((),),
        tuple(map(sized, structure.sizes)),
        quantity("inclusion", structure.inclusion),
        {name: columns.present(name) for name in (*structure.strata, *structure.psu)},
        structure.negative_weights,
    )


def _stratum_names(layout: Layout) -> list[str]:
    return [str(layout.parent_label(layout.first, stratum)) for stratum in range(layout.strata.size)]


def _restratified(layout: Layout, table: KeyTable, names: Sequence[str], population: Array) -> SamplingPlan:
    """The plan whose strata are `names`, one for each entry of `table`. Weights and PSUs stay as they were."""
    plan = layout.plan
    size = Quantity("population", "regrouped", table.lookup(population)) if np.isfinite(population).all() else None
    return replace(
        plan,
        weights=Quantity("weights", "derived", layout.weight),
        strata=(table.lookup(pl.Series(names)),),
        units=((*plan.strata, *plan.units[0]) if plan.units[0] else (), *plan.units[1:]),
        sizes=(size, *plan.sizes[1:]),
    )


def _pooled(layout: Layout, groups: Sequence[Sequence[object]]) -> SamplingPlan:
    def text(label: object) -> tuple[str, ...]:
        return tuple(map(level_label, label if isinstance(label, tuple | list) else [label]))

    names = _stratum_names(layout)
    labels = [text(layout.parent_label(layout.first, stratum)) for stratum in range(len(names))]
    pools: dict[tuple[str, ...], str] = {}
    for group in groups:
        for label in group:
            if text(label) not in labels or text(label) in pools:
                raise SurveyError(
                    f"Cannot pool stratum {label!r}: it is unknown or listed twice. "
                    f"The strata are {listing(names, quoted=False)}."
                )
            pools[text(label)] = " + ".join(map(str, group))
    names = [pools.get(label, name) for label, name in zip(labels, names, strict=True)]
    _, pool = np.unique(names, return_inverse=True)
    return _restratified(layout, layout.strata, names, np.bincount(pool, layout.first.population)[pool])


def _certain(layout: Layout, least: int) -> Array:
    certain = np.flatnonzero(layout.probability == 1)
    if len(certain) < least:
        raise SurveyError(
            f"The design has {len(certain)} certainty PSU(s), too few for this. A PSU is certain where "
            "inclusion is 1, or where population or fraction says that its stratum was sampled whole."
        )
    return certain


def _paired(engine: Engine, layout: Layout, by: Expr | None) -> SamplingPlan:
    certain = _certain(layout, 2)
    if by is not None:
        least = Aggregate("min", (by,))
        totals = engine.aggregate("order the certainty PSUs", layout.psus.keys, [least])
        values = totals[least][np.argsort(layout.psus.positions(totals.keys, totals.size))]
        certain = certain[np.argsort(values[certain], kind="stable")]
    pair = np.minimum(np.arange(len(certain)) // 2, len(certain) // 2 - 1)
    names = layout.first.spread(np.array(_stratum_names(layout), dtype=object))
    population = layout.first.spread(layout.first.population)
    names[certain], population[certain] = [f"certainty pair {number + 1}" for number in pair], np.bincount(pair)[pair]
    return _restratified(layout, layout.psus, names.tolist(), population)


def _divided(layout: Layout) -> SamplingPlan:
    certain = _certain(layout, 1)
    names = layout.first.spread(np.array(_stratum_names(layout), dtype=object))
    names[certain] = [f"certainty PSU {layout.psus.label(psu)}" for psu in certain.tolist()]
    plan = _restratified(layout, layout.psus, names.tolist(), np.array([np.inf]))
    part = plan.units[1][0] if len(plan.units) > 1 else Expr("column", value=ROW_NUMBER)
    piece = when(layout.psus.lookup(layout.probability == 1), Expr("text", part), literal(""))
    return replace(plan, units=((*plan.units[0], piece),), sizes=(None,), inclusion=None)


def layout_of(sample: Sample) -> Layout:
    """Read the layout, and read it again after each redrawing of the strata."""
    structure, engine, by_unit = sample.structure, sample.engine, _needs_each_unit(sample)
    layout = read_layout(engine, plan_of(sample), keep_units=by_unit)
    for step in structure.regroupings:
        if step.kind == "pool":
            plan = _pooled(layout, step.argument)
        elif step.kind == "pair":
            plan = _paired(engine, layout, sample.columns.number(step.argument) if step.argument else None)
        else:
            plan = _divided(layout)
        layout = read_layout(engine, plan, keep_units=by_unit)
    return layout
