"""Selection schemes: the chance Q_k(X) of each category that strata are made of, and P_h(y, X; γ)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from svypolars.errors import SurveyError, listing, one_of
from svypolars.expressions.columns import Columns
from svypolars.expressions.formula import formula
from svypolars.expressions.tree import TRUE, Expr, all_of
from svypolars.inference.arrays import Array
from svypolars.limits import finite
from svypolars.models.frame import Terms, response_of
from svypolars.models.likelihood import options
from svypolars.models.likelihood.data import Data
from svypolars.models.likelihood.responses import Binary, Gaussian, Outcomes, TwoBinary, normal_grid
from svypolars.models.likelihood.rows import Block, Predictor
from svypolars.sample import names_of

Chances = Callable[[Array, Array], Outcomes]
"""From θ and γ to Q, whose gradient is in both."""


@dataclass(frozen=True)
class Scheme:
    """`category` is each unit's own; `selected` gives Σ log P_h and its gradient in γ."""

    labels: Sequence[str]
    category: Array
    chances: Chances
    selected: Callable[[Array], tuple[float, Array]] = lambda gamma: (0.0, gamma)
    blocks: list[Block] = field(default_factory=list)
    open_ended: bool = False
    """Whether a class's highest sampled category covers the higher ones."""


def scheme_present(selection: options.Selection, columns: Columns) -> Expr:
    """True for rows that have all that the scheme reads."""
    if type(selection) not in _BUILDERS:
        raise SurveyError(f"selection must be a scheme such as sv.ByResponse(), not {selection!r}.")
    parts = [*map(columns.present, names_of(selection.within, "within"))]
    if isinstance(selection, options.ByProband | options.ByCaseProbability):
        parts.append(columns.present(selection.column))
    if isinstance(selection, options.ByModel):
        parsed = formula(selection.formula)
        parts += [response_of(parsed, columns, binary=True).present, Terms.of(parsed, columns).present]
    return all_of(parts)


def _merged(outcomes: Callable[[Array], Outcomes], category: Array) -> Callable[[Array], Outcomes]:
    """Outcomes added up into categories."""
    members = np.eye(category.max() + 1)[category]

    def merged(theta: Array) -> Outcomes:
        probabilities, gradient = outcomes(theta)
        return probabilities @ members, lambda v: gradient(v @ members.T)

    return merged


def _case_counts(data: Data, most: int | None) -> tuple[Array, Callable[[Array], Outcomes]]:
    """Each unit's number of cases and its distribution, cut off at `most` or at the most seen."""
    response = data.response
    cases = np.bincount(data.unit, sum(data.ys)).astype(int) if data.levels else np.zeros(1, dtype=int)
    top = int(cases.max()) if most is None else most
    if isinstance(response, Binary):
        return np.minimum(cases, top), lambda theta: response.counts(theta, top)
    if isinstance(response, TwoBinary) and top <= 2:
        return np.minimum(cases, top), _merged(response.patterns, np.minimum([0, 1, 1, 2], top))
    raise SurveyError("This scheme counts cases, so it needs binary responses, and no more counts than they can reach.")


def _single_rows(data: Data, scheme: str) -> None:
    if np.bincount(data.unit).max() > 1:
        raise SurveyError(f"{scheme} is for units of one row. For clusters use ByProband, ByAnyCase or the like.")


def _by_response(data: Data, selection: options.ByResponse) -> Scheme:
    _single_rows(data, "ByResponse")
    labels, response = [variable.label for variable in data.request.responses], data.response
    place = None if selection.column is None else labels.index(one_of(selection.column, labels, "response"))
    if isinstance(response, Gaussian):
        raise SurveyError("ByResponse is for binary responses. For a Gaussian one use ByCuts or ByModel.")
    if not isinstance(response, TwoBinary):
        cases, outcomes = _case_counts(data, 1)
        return Scheme([f"{labels[0]} = 0", f"{labels[0]} = 1"], cases, lambda theta, _: outcomes(theta))
    category = np.arange(4) if place is None else np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[place]
    names = [f"{labels[place]} = {value}" for value in (0, 1)] if place is not None else []
    names = names or [f"{labels[0]} = {a} and {labels[1]} = {b}" for a in (0, 1) for b in (0, 1)]
    merged = _merged(response.patterns, category)
    return Scheme(names, category[response.pattern], lambda theta, _: merged(theta))


def _by_cuts(data: Data, selection: options.ByCuts) -> Scheme:
    response = data.response
    cuts = np.array([finite(cut, "A cut") for cut in np.atleast_1d(selection.cuts)])
    if not isinstance(response, Gaussian) or not len(cuts) or (np.diff(cuts) <= 0).any():
        raise SurveyError("ByCuts needs family='gaussian' and one or more cuts in increasing order.")
    edges = itertools.pairwise([-np.inf, *cuts, np.inf])
    labels = [f"{low:g} < {data.request.responses[0].label} <= {high:g}" for low, high in edges]
    return Scheme(labels, np.searchsorted(cuts, response.y), lambda theta, _: response.intervals(theta, cuts))


def _flags(data: Data, name: str) -> Array:
    values = data.rows.values(data.rows.engine.columns.number(name))
    if not np.isin(values, (0, 1)).all():
        raise SurveyError(f"Column {name!r} must hold only 0 and 1.")
    return values.astype(int)


def _by_proband(data: Data, selection: options.ByProband) -> Scheme:
    response, flags = data.response, _flags(data, selection.column)
    if not isinstance(response, Binary):
        raise SurveyError("ByProband needs one binary response for each member of a PSU.")
    if (wrong := np.bincount(data.unit, flags) != 1).any():
        raise SurveyError(
            f"Each PSU needs exactly one row with {selection.column!r} = 1. {wrong.sum():,} do not: "
            f"see {data.describe(wrong)}."
        )
    probands = np.flatnonzero(flags)
    category = np.bincount(data.unit, flags * response.y).astype(int)
    return Scheme(
        ["a control proband", "a case proband"], category, lambda theta, _: response.counts(theta, 1, probands)
    )


def _by_any_case(data: Data, _: options.ByAnyCase) -> Scheme:
    cases, outcomes = _case_counts(data, 1)
    return Scheme(["no case", "a case"], cases, lambda theta, _: outcomes(theta))


def _by_case_count(data: Data, _: options.ByCaseCount) -> Scheme:
    cases, outcomes = _case_counts(data, None)
    labels = [f"{count} case(s)" for count in range(cases.max() + 1)]
    return Scheme(labels, cases, lambda theta, _: outcomes(theta), open_ended=True)


def _by_case_probability(data: Data, selection: options.ByCaseProbability) -> Scheme:
    given = np.array([np.nan if p is None else finite(p, "A case probability") for p in selection.probabilities])
    if len(given) < 2 or (given < 0).any() or (given > 1).any():
        raise SurveyError("probabilities needs two or more entries, each None or between 0 and 1.")
    cases, outcomes = _case_counts(data, len(given) - 1)
    chosen, free = data.per_unit(_flags(data, selection.column), repr(selection.column)), np.isnan(given)
    if (impossible := given[cases] == 1 - chosen).any():
        raise SurveyError(
            f"The case probabilities rule out the value of {selection.column!r} in {data.describe(impossible)}."
        )

    def filled(gamma: Array) -> Array:
        probabilities = given.copy()
        probabilities[free] = special.expit(gamma)
        return probabilities

    def chances(theta: Array, gamma: Array) -> Outcomes:
        (counts, gradient), p = outcomes(theta), filled(gamma)
        table = np.column_stack([1 - p, p])
        return counts @ table, lambda v: np.append(
            gradient(v @ table.T), ((v[:, 1] - v[:, 0]) @ counts * p * (1 - p))[free]
        )

    def selected(gamma: Array) -> tuple[float, Array]:
        p = filled(gamma)[cases]
        return np.log(np.where(chosen, p, 1 - p)).sum(), np.bincount(cases, chosen - p, len(given))[free]

    blocks = [Block.single(f"selection:logit[{count}]", 0.0) for count in np.flatnonzero(free)]
    return Scheme([f"{selection.column} = {value}" for value in (0, 1)], chosen, chances, selected, blocks)


def _softmax(indexes: Array) -> Array:
    """Multinomial probabilities along the last axis, with a reference category put first."""
    return special.softmax(np.concatenate([np.zeros((*indexes.shape[:-1], 1)), indexes], axis=-1), axis=-1)


def _pull(probabilities: Array, v: Array) -> Array:
    """The derivative of Σ v × probabilities in each of `_softmax`'s indexes."""
    return (probabilities * (v - (probabilities * v).sum(axis=-1, keepdims=True)))[..., 1:]


def _model_of_discrete(data: Data, predictor: Predictor, names: Sequence[str], shape: tuple[int, int]) -> Chances:
    values = [[factor.table.frame.item(place, 0) for place, _ in factor.labelled()] for factor in data.levels]
    settings = [
        predictor.on(data.rows.setting(dict(zip(names, pattern, strict=True))))
        for pattern in itertools.product(*values)
    ]
    matrices, offsets = (np.stack(part, axis=1) for part in zip(*settings, strict=True))
    outcomes = data.response.patterns if isinstance(data.response, TwoBinary) else _case_counts(data, 1)[1]

    def chances(theta: Array, gamma: Array) -> Outcomes:
        weights, by_theta = outcomes(theta)
        given = _softmax(matrices @ gamma.reshape(shape).T + offsets[..., None])

        def gradient(v: Array) -> Array:
            by_gamma = np.einsum("cjk,cjp->kp", _pull(given, v[:, None]) * weights[..., None], matrices)
            return np.append(by_theta((given * v[:, None]).sum(axis=2)), by_gamma)

        return (given * weights[..., None]).sum(axis=1), gradient

    return chances


def _model_of_gaussian(
    data: Data, response: Gaussian, predictor: Predictor, name: str, shape: tuple[int, int]
) -> Chances:
    """Integrates over the response, in which the stratum model must be linear."""
    centre, scale = float(response.y.mean()), float(response.y.std())
    (base, offset), (shifted, moved) = (predictor.on(data.rows.setting({name: centre + k * scale})) for k in (0, 1))
    slope = (shifted - base) / scale
    if not (
        np.allclose(base + slope * (response.y - centre)[:, None], predictor.matrix, atol=1e-5)
        and np.allclose(offset, moved)
    ):
        raise SurveyError(f"The stratum model must be linear in the Gaussian response {name!r}.")

    def chances(theta: Array, gamma: Array) -> Outcomes:
        (mean, sigma), rates = response.moments(theta), slope @ gamma.reshape(shape).T
        nodes, weights = normal_grid(min(sigma * np.abs(rates).max(), 50.0) ** 2)
        y = (mean - centre)[:, None] + sigma * nodes
        given = _softmax((base @ gamma.reshape(shape).T + offset[:, None])[:, None] + y[..., None] * rates[:, None])

        def gradient(v: Array) -> Array:
            pull = _pull(given, v[:, None]) * weights[:, None]
            by_y = (pull * rates[:, None]).sum(axis=2)
            by_gamma = pull.sum(axis=1).T @ base + (pull * y[..., None]).sum(axis=1).T @ slope
            return np.append(response.gradient(by_y.sum(axis=1), by_y @ nodes * sigma), by_gamma)

        return (given * weights[:, None]).sum(axis=1), gradient

    return chances


def _by_model(data: Data, selection: options.ByModel) -> Scheme:
    _single_rows(data, "ByModel")
    rows, parsed, responses = data.rows, formula(selection.formula), data.request.responses
    stratum = rows.engine.factors({"": response_of(parsed, rows.engine.columns, binary=True)}, TRUE)[""]
    places, labels = zip(*stratum.labelled(), strict=True)
    names = [variable.value.value or variable.value.args[0].value for variable in responses]
    if len(labels) < 2 or names != [variable.label for variable in responses]:
        raise SurveyError(
            f"ByModel needs a stratum variable that varies, and plain columns as {listing(v.label for v in responses)}."
        )
    category = np.argsort(places)[rows.values(stratum.table.code)]
    predictor = Predictor.of(rows, Terms.of(parsed, rows.engine.columns))
    shape = (len(labels) - 1, predictor.size)
    if isinstance(data.response, Gaussian):
        chances = _model_of_gaussian(data, data.response, predictor, names[0], shape)
    else:
        chances = _model_of_discrete(data, predictor, names, shape)

    def selected(gamma: Array) -> tuple[float, Array]:
        given = _softmax(predictor.matrix @ gamma.reshape(shape).T + predictor.offset[:, None])
        gaps = (np.eye(len(labels))[category] - given)[:, 1:]
        return np.log(given[np.arange(len(given)), category]).sum(), (gaps.T @ predictor.matrix).ravel()

    blocks = [Block.of(predictor, "selection:" if len(labels) == 2 else f"selection[{label}]:") for label in labels[1:]]
    return Scheme([f"{stratum.variable.label} = {label}" for label in labels], category, chances, selected, blocks)


_BUILDERS: dict[type, Callable[..., Scheme]] = {
    options.ByResponse: _by_response,
    options.ByCuts: _by_cuts,
    options.ByProband: _by_proband,
    options.ByAnyCase: _by_any_case,
    options.ByCaseCount: _by_case_count,
    options.ByCaseProbability: _by_case_probability,
    options.ByModel: _by_model,
}


def scheme_of(data: Data, selection: options.Selection) -> Scheme:
    """The scheme on these rows."""
    return _BUILDERS[type(selection)](data, selection)
