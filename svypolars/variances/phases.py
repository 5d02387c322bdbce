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
from svypolars.engines.symbolic.arrays import at
from svypolars.expressions.tree import ONE, KeyTable
from svypolars.inference.arrays import Array, add_by, outer_sum
from svypolars.rows.matrices import dense
from svypolars.rows.values import add_to_units, check_unit_table
from svypolars.survey.survey import Survey
from svypolars.variances.forms import Form
from svypolars.variances.moments import without_noise
from svypolars.variances.residuals import Explained, WeightedInfluence, row_residuals


def _stratum_factors(taken: Array, offered: Array) -> Array:
    """c = (1 − n_g/N_g)/(n_g − 1), for n_g rows `taken` out of N_g."""
    return (1 - taken / offered) / np.maximum(taken - 1, 1)


def _of_strata(form: Form, c: Array, totals: Array, cell: Array, stratum: Array, is_first: bool, joint: bool) -> Array:
    """Σ_g c [Q(e in stratum g) − (Σe)²], but for Q's squares of single rows (Särndal et al. 1992, section 9.3).

    `totals` has Σe for each pair of a first-phase `cell` and a second-phase `stratum`.
    """
    value = -outer_sum(c, add_by(stratum, totals, len(c)), joint) * is_first
    if form.row_scatter is not None:
        value -= outer_sum(c[stratum] * (form.row_scatter / form.layout.rows)[cell], totals, joint)
    for g in np.flatnonzero(c):
        members = stratum == g
        value += c[g] * form.between_cells(add_by(cell[members], totals[members], form.layout.cells.size), joint, None)
    return value


def with_second_phase(
    first: Array, survey: Survey, form: Form, weighted: WeightedInfluence, removed: Explained | None, is_first: bool
) -> Array:
    """The form's value `first`, plus what a second phase adds. Only the first of several forms has terms without Q."""
    drawn = [(place, step.subsample) for place, (step, _) in enumerate(survey.weights.steps) if step.subsample]
    if not drawn:
        return first
    ((place, phase),), cells, joint, width = drawn, survey.layout.cells, first.ndim == 2, len(first)
    strata, depth = phase.strata or KeyTable(), len(cells.keys)
    keys = [*cells.keys, *strata.keys]
    seen = survey.engine.aggregate("find each unit's second phase", keys, [], phase.selected)
    pairs = KeyTable.distinct(keys, seen.keys)
    check_unit_table(pairs.size, width)
    labels = pairs.frame.get_columns()
    cell, stratum = cells.positions(labels[:depth], pairs.size), strata.positions(labels[depth:], pairs.size)
    among = np.zeros(cells.size) if form.row_scatter is None else form.row_scatter
    c = _stratum_factors(phase.taken, phase.offered) if phase.strata else np.zeros(1)
    unexplained = (is_first - form.diagonal(survey.sample.structure.lonely_psu))[cell]
    residuals = row_residuals(survey, weighted, removed, place + 1)

    def update(state: list[Array] | None, batch: Batch) -> list[Array]:
        state = state or [np.zeros((pairs.size, width)), np.zeros_like(first), np.zeros(width)]
        e, pair = dense(residuals.evaluate(batch)), batch.codes(pairs.code)
        factors = at((c * phase.taken)[stratum], pair) if phase.strata else 1 - batch[phase.chance]
        add_to_units(state[0], pair, batch[ONE], e)
        state[1] += outer_sum(factors * at(unexplained, pair) + at(c[stratum] * among[cell], pair), e, joint)
        state[2] += np.square(e).sum(axis=0)
        return state

    fold = Fold("total the second phase", (pairs.code, phase.chance, *residuals.inputs), residuals.block_width, update)
    totals, squares, size = survey.engine.rows(phase.selected).fold(fold)
    return without_noise(first + squares + _of_strata(form, c, totals, cell, stratum, is_first, joint), size)
