"""What a second phase adds to a variance (Särndal, Swensson and Wretman 1992, section 9.3).

The first phase's variance is a quadratic form Q in the rows, with diagonal A. Let e be the part of a row's weighted
influence value that only the second phase observes. The unbiased estimates of both phases' variances then sum to Q of
the whole influence values, plus Σ (1 − p)(1 − A)e² for independent draws. For n_g out of N_g rows in each stratum, with
c = (1 − n_g/N_g)/(n_g − 1), they sum to Q plus

    Σ_g c [n_g Σ (1 − A)e² − (Σe)² + Q(e in stratum g)].
"""

from __future__ import annotations

import numpy as np

from svypolars.engines.folds import Batch, Fold
from svypolars.expressions.tree import KeyTable
from svypolars.inference.arrays import Array, add_by, outer_sum
from svypolars.rows.matrices import dense
from svypolars.rows.values import add_to_units, check_unit_table
from svypolars.survey.survey import Survey
from svypolars.variances.forms import Form
from svypolars.variances.moments import without_noise
from svypolars.variances.residuals import Explained, WeightedInfluence, row_residuals


def with_second_phase(
    first: Array, survey: Survey, form: Form, weighted: WeightedInfluence, removed: Explained | None, is_first: bool
) -> Array:
    """`first` is the form's value. Where a variance has several forms, only one comes `with_own` terms of the phase."""
    drawn = [(place, step.subsample) for place, (step, _) in enumerate(survey.weights.steps) if step.subsample]
    if not drawn:
        return first
    ((place, phase),), layout, joint = drawn, survey.layout, first.ndim == 2
    strata, cells, width = phase.strata or KeyTable(), layout.cells, len(first)
    keys = [*cells.keys, *strata.keys]
    pairs = KeyTable.distinct(
        keys, survey.engine.aggregate("find each unit's second phase", keys, [], phase.selected).keys
    )
    check_unit_table(pairs.size, width)
    labels = pairs.frame.get_columns()
    cell, stratum = (
        cells.positions(labels[: len(cells.keys)], pairs.size),
        strata.positions(labels[len(cells.keys) :], pairs.size),
    )
    among = np.zeros(cells.size) if form.row_scatter is None else form.row_scatter
    shrink = (1 - phase.taken / phase.offered) / np.maximum(phase.taken - 1, 1) if phase.strata else np.zeros(1)
    unexplained = (is_first - form.diagonal(survey.sample.structure.lonely_psu))[cell]
    residuals = row_residuals(survey, weighted, removed, place + 1)

    def update(state: list[Array] | None, batch: Batch) -> list[Array]:
        state, values = (
            state or [np.zeros((pairs.size, width)), np.zeros_like(first), np.zeros(width)],
            dense(residuals.evaluate(batch)),
        )
        state[2] += np.square(values).sum(axis=0)
        pair = batch.codes(pairs.code)
        factors = (shrink * phase.taken)[stratum[pair]] if phase.strata else 1 - batch[phase.chance]
        add_to_units(state[0], pair, np.ones(batch.size), values)
        state[1] += outer_sum(factors * unexplained[pair] + shrink[stratum[pair]] * among[cell[pair]], values, joint)
        return state

    fold = Fold("total the second phase", (pairs.code, phase.chance, *residuals.inputs), residuals.block_width, update)
    totals, added, size = survey.engine.rows(phase.selected).fold(fold)
    added -= outer_sum(shrink[stratum] * (among / layout.rows)[cell], totals, joint)
    added -= is_first * outer_sum(shrink, add_by(stratum, totals, strata.size), joint)
    for code in np.flatnonzero(shrink):
        members = stratum == code
        added += shrink[code] * form.between_cells(add_by(cell[members], totals[members], cells.size), joint, None)
    return without_noise(first + added, size)
