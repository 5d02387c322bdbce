"""The covariance of a fit's coefficients, and the Wald hypotheses about them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from svypolars.engines.folds import Batch
from svypolars.engines.passes import Passes, run
from svypolars.equations.base import Domain, Equations, Sums, Wanted
from svypolars.equations.certainty import blind_spots, is_suspect
from svypolars.equations.constraints import Constraints
from svypolars.equations.refits import Refit, Refits, refits_of
from svypolars.equations.solver import Solution
from svypolars.errors import SurveyError, listing, warn
from svypolars.inference.arrays import Array, mapped, whitener
from svypolars.inference.hypothesis_test import with_units
from svypolars.inference.leave_out import Spread
from svypolars.inference.procedures import Hypothesis, Perturbed
from svypolars.inference.vector import Estimated, Gap
from svypolars.variances.bias_reduced import not_covered, of_regression
from svypolars.variances.covariance import draws_of, linearized_spread
from svypolars.variances.lonely import Lonely
from svypolars.variances.survey import Survey
from svypolars.variances.units import of_draws
from svypolars.weighting.chain import Weights
from svypolars.weighting.values import Values, tabulated


def on_working(model: Equations, matrix: Array | None = None) -> Array:
    """Combinations of the user's coefficients, by default each one, as combinations of the working ones."""
    matrix = np.eye(model.size) if matrix is None else matrix
    return matrix if model.basis is None else matrix @ model.basis


def vector_of(solution: Solution, vcov: Array | None = None) -> Estimated:
    """The working coefficients, with a covariance that is unknown unless given."""
    model, gaps = solution.model, [Gap(solution.lost)] * bool(len(solution.lost))
    vcov = np.full((model.size,) * 2, np.nan) if vcov is None else vcov
    root = np.vstack([solution.metric.right, solution.lost])
    return Estimated([None] * model.size, solution.beta, vcov, solution.domain.df, None, gaps, root)


def coefficients(model: Equations, vector: Estimated, joint: bool = True) -> Estimated:
    """The user's coefficients."""
    return vector.combined(on_working(model), model.names, joint=joint)


def naive_covariance(solution: Solution, sums: Sums) -> Array:
    """That of a simple random sample, for one set's sums or for each in a stack."""
    bread, scale = solution.metric.bread(sums.information), np.asarray(solution.scale(sums))[..., None, None]
    return scale * bread @ solution.model.spread(sums) @ np.swapaxes(bread, -1, -2)


def _information(solution: Solution, observed: bool) -> Passes[Array]:
    """Observed information costs a pass, unless it is the one at hand."""
    model = solution.model
    if not observed or model.is_observed:
        return solution.sums.information
    weights, wanted = Weights(solution.domain.weight), Wanted(observed=True)
    sums = yield from model.sums("sum the observed information", weights, solution.beta[None, :], wanted)
    return sums.only().information


def for_sandwich(solution: Solution, observed: bool) -> Passes[tuple[Solution, Array]]:
    """The solution with its model `prepared`, and the inverse bread."""
    model = yield from solution.model.prepared(solution.domain, solution.beta)
    return replace(solution, start=replace(solution.start, model=model)), (yield from _information(solution, observed))


def sandwich(solution: Solution, information: Array, meat: Spread) -> Estimated:
    """Binder's estimator, equation 2.5 of Rao, Scott and Skinner."""
    spread = meat.mapped(solution.metric.bread(information))
    return replace(vector_of(solution, spread.vcov), leave_out=spread.leave_out)


def from_refits(survey: Survey, solution: Solution, refits: Refits, lonely: Lonely | None) -> Estimated:
    """The replicates' covariance."""
    draws = draws_of(survey, refits.betas - solution.beta, lonely)
    vector = vector_of(solution, draws.covariance(True, lambda _: None))
    counted = draws.multipliers * draws.stretches[:, 0] > 0
    gaps = [*vector.gaps, *(gap for gap in refits.gaps if counted[gap.replicate])]
    return replace(vector, draws=draws, gaps=gaps, leave_out=of_draws(survey, draws))


def warn_of_few_units(domain: Domain, name: str = "The model's domain") -> None:
    """Say what a domain without degrees of freedom lacks."""
    if not domain.varies:
        warn(f"{name} lies in one PSU and has no degrees of freedom, so its standard errors are null.")
    elif domain.df <= 0:
        warn(f"{name} has no degrees of freedom, so its intervals and p-values are null.")


def _bias_reduced(survey: Survey, solution: Solution, observed: bool) -> Estimated:
    model, domain, axes = solution.model, solution.domain, solution.metric.right
    if not model.has_least_squares or (observed and not model.is_observed):
        raise not_covered("observed information" if model.has_least_squares else "this model")

    def rows(batch: Batch) -> tuple[Array, Array, Array]:
        gradient, curvature, residual = model.least_squares(batch, solution.beta)
        return axes @ gradient, curvature, residual

    vcov, freedom = of_regression(survey, domain.where, model.inputs, len(axes), rows)
    return replace(vector_of(solution, mapped(axes.T, vcov)), freedom=lambda matrix: freedom(matrix @ axes.T))


def with_blind_spots(survey: Survey, solution: Solution, vector: Estimated) -> Estimated:
    """With the directions whose error the sample cannot show."""
    if solution.model.model_based or not solution.domain.varies:
        return vector
    suspect = is_suspect(survey, solution, vector.vcov, naive_covariance(solution, solution.sums))
    return replace(vector, blind=blind_spots(survey, solution)) if suspect else vector


def estimated(survey: Survey, solution: Solution, observed: bool, refit: Refit) -> Estimated:
    """By replicates where the design has them, else by linearization."""
    return with_blind_spots(survey, solution, _estimated(survey, solution, observed, refit))


def _estimated(survey: Survey, solution: Solution, observed: bool, refit: Refit) -> Estimated:
    model, beta, domain = solution.model, solution.beta, solution.domain
    warn_of_few_units(domain)
    if not domain.varies:
        return vector_of(solution)
    if survey.is_bias_reduced:
        return _bias_reduced(survey, solution, observed)
    if model.model_based:
        return vector_of(solution, naive_covariance(solution, solution.sums))
    if survey.replicates:
        refits = refits_of(survey, survey.replicates, solution, refit, observed)
        return from_refits(survey, solution, refits, survey.lonely(domain.where))

    ready, information = run(survey.engine.rows(domain.where), for_sandwich(solution, observed))
    model = ready.model

    def evaluate(batch: Batch) -> Array:
        return model.scores(batch, beta).T

    scores = Values(model.size, domain.where, model.inputs, evaluate, 2 * model.size, threaded=model.suits_threads)
    return sandwich(solution, information, linearized_spread(survey, tabulated(survey.engine, scores), joint=True))


def wald_hypothesis(
    solution: Solution, vector: Estimated, constraints: Constraints, perturb: Callable[[], Perturbed]
) -> Hypothesis:
    """The test of θ = matrix × coefficients − null. Whitening by an SVD keeps near-collinear terms exact."""
    rows, names, df = on_working(solution.model, constraints.matrix), constraints.names, solution.domain.df
    theta, count = rows @ solution.beta - constraints.null, len(names)
    if (infinite := vector.undetermined(rows)).any():
        warn(f"{listing(np.array(names)[infinite].tolist())} has no finite estimate. score_test can still test it.")
        vcov, white = vector.combined(rows, names).vcov, np.full(count, np.nan)
        theta = np.where(infinite, np.nan, theta)
        return Hypothesis(names, theta, vcov, white, np.outer(white, white), df, constraints.groups, perturb)
    naive = naive_covariance(solution, solution.sums)
    root = rows @ naive @ whitener(naive).T
    lengths = np.linalg.norm(root, axis=1)
    if not (lengths > 0).all():
        raise SurveyError("A constraint is all zeros, or the model fits the response exactly.")
    left, singular, _ = np.linalg.svd(root / lengths[:, None], full_matrices=False)
    left, singular = left[:, singular > 1e-11], singular[singular > 1e-11]
    along = left.T @ (theta / lengths)
    if not np.allclose(left @ along, theta / lengths, rtol=1e-6, atol=1e-6):
        raise SurveyError("The constraints contradict each other.")
    root = (left / singular).T / lengths
    white = root @ rows
    unknown = next((spot.reason for spot in vector.blind if vector.reaching(rows, [spot]).any()), "")
    both = vector.combined(
        np.vstack([rows, white]), [*([None] * count if unknown else names), *[None] * len(white)]
    ).vcov
    vcov, white_vcov = both[:count, :count], both[count:, count:]
    df = vector.test_df(white, df)
    test = Hypothesis(names, theta, vcov, along / singular, white_vcov, df, constraints.groups, perturb, root=root)
    return with_units(replace(test, unknown=unknown), vector.leave_out, white)
