"""Holds the package to the oracles on seeded random pipelines.

python -m tests.oracles.pipelines [--count 4000] [--first 0] [--engine polars|lazy|duckdb] [--feature phases]
"""

import argparse
import itertools
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace

import duckdb
import numpy as np
import polars as pl
from scipy import stats

import svypolars as sv
from tests.oracles import chain, estimates, pooling, variances
from tests.oracles.calls import EVERY_CALL, REGRESSIONS
from tests.oracles.chain import NoWeightsError, UndecidedError
from tests.oracles.drawing import CYCLES, FEATURES, GENERATED, SUPERPOPULATION, WEIGHTING, Pipeline, draw
from tests.oracles.pooling import Answer
from tests.studies.running import in_parallel


def replicating(d, pipeline):
    options = {"bootstrap": {"count": 12, "seed": 3}, "fay": {"rho": 0.4}}.get(pipeline.variance, {})
    return d.to_replicates(pipeline.variance, center=pipeline.center, **options)


def frame_of(rows):
    return pl.DataFrame(rows).with_columns(pl.col("b", "o").fill_nan(None).cast(pl.Int64)).with_row_index()


def design_of(pipeline, on):
    copies = [frame_of(pipeline.rows | columns) for columns in pipeline.imputations]
    if not copies:
        return declared(pipeline, on, frame_of(pipeline.rows))
    if pipeline.stacked:
        stack = pl.concat(copy.with_columns(imputation=number) for number, copy in enumerate(copies))
        return declared(pipeline, on, stack).with_imputations(by="imputation", id="index")
    versions = {name: [f"{name}_{number}" for number in range(len(copies))] for name in pipeline.imputations[0]}
    columns = [copy[name].alias(versions[name][number]) for name in versions for number, copy in enumerate(copies)]
    return declared(pipeline, on, copies[0].drop(*versions).hstack(columns)).with_imputations(**versions)


def declared(pipeline, on, frame):
    if pipeline.in_cycles:
        alone = replace(pipeline, in_cycles=False)
        return sv.combine({part: declared(alone, on, frame.filter(region=part)) for part in (0, 1)}, weights="sum")
    data = on(frame)
    if pipeline.variance == "supplied":
        return sv.replicate_design(data, weights="w", center=pipeline.center, **pipeline.arguments)
    return sv.design(data, weights="w", **pipeline.arguments)


def chained(pipeline, on):
    d, early = design_of(pipeline, on), len(pipeline.steps) % 2
    generated = pipeline.variance in GENERATED
    d = replicating(d, pipeline) if generated and early else d
    steps, grouping = [*pipeline.steps], pipeline.grouping
    if pipeline.cut:
        steps.insert(pipeline.cut.place, pipeline.cut)
    for step in steps:
        if step is pipeline.cut:
            d = d.qcut(step.column, step.count, name="class")
        elif hasattr(step, "applied"):
            d = step.applied(d)
        elif isinstance(step, chain.Filter):
            d = d.filter(step.column)
        elif isinstance(step, chain.Nonresponse):
            d = d.adjust_nonresponse(step.responded, by=step.by)
        elif isinstance(step, chain.Trim):
            d = d.trim(lower=max(step.lower, -1e9), upper=step.upper, keep_total=step.keep_total)
        elif isinstance(step, chain.Rake):
            d = d.rake(step.margins) if len(step.margins) > 1 else d.poststratify(*next(iter(step.margins.items())))
        elif isinstance(step, chain.SecondPhase):
            options = {"probability": step.probability} if step.strata is None else {"strata": step.strata or None}
            d = d.second_phase(step.selected, **options)
        elif step.totals is None:
            d = d.calibrate(step.column, "first_phase", method=step.method)
        else:
            totals = dict(zip(["Intercept", step.column], step.totals, strict=True))
            d = d.calibrate(step.column, totals, method=step.method, bounds=step.bounds)
    if not generated and pipeline.variance != "supplied":
        d = d.with_variance(pipeline.variance)
    d = replicating(d, pipeline) if generated and not early else d
    if not grouping.columns:
        return d
    return getattr(d, grouping.verb)(*(grouping.sets if grouping.verb == "grouping_sets" else grouping.columns))


def given(pipeline, on):
    """The package's table, its covariance or variances, and the columns for which `grouping` has a bit."""
    d, call, combination = chained(pipeline, on), EVERY_CALL[pipeline.call], pipeline.combination
    labels = pipeline.grouping.columns
    if not combination:
        return *call.package(d), labels
    result = call.estimates(d)
    if combination.pairs:
        table = result.compare(labels[0], how=combination.how, pairs=combination.pairs)
    else:
        columns, grouping = result.tidy().columns, pipeline.grouping
        labels = columns[1 : columns.index("estimate")]
        levels = {key[0] for key in grouping.keys_in(result.tidy(), grouping.columns)}
        if combination.how == "trend":
            table = result.trend(grouping.columns[0])
        elif combination.how == "contrast":
            table = result.contrast([-0.5, 3, *[0] * (len(levels) - 2)], by=labels)
        else:
            table = result.transform("e2 * e1 + e2", by=labels)
    return table, table["std_error"].to_numpy() ** 2, labels


def replicates_of(pipeline):
    """Each replicate's copies of each row, the weight of one copy, its multiplier, and its lonely PSU if any."""
    rows, w = pipeline.rows, pipeline.rows["w"]
    if pipeline.variance == "supplied":
        sets = (rows[name] for name in pipeline.arguments["replicates"])
        return [(np.where(w > 0, own / np.where(w > 0, w, 1), 1), np.where(w > 0, w, own), 0.4, None) for own in sets]
    if pipeline.variance == "jackknife":
        return [(copies, w, multiplier, lonely) for copies, multiplier, lonely in variances.jackknife(pipeline.plan)]
    # The package's random or Hadamard factors are read from a design without adjustments, and checked elsewhere.
    plain = replace(pipeline, rows=rows | {"w": 0 * w + 1})
    plain.arguments = plain.arguments | {"lonely_psu": "certainty"}
    factors = replicating(design_of(plain, lambda frame: frame), plain).frame().sort("index").collect()
    factors = factors.select(pl.col("^replicate_.*$")).to_numpy().T
    multiplier = 1 / {"brr": len(factors), "fay": len(factors) * 0.36, "bootstrap": len(factors) - 1}[pipeline.variance]
    return [(copies, w, multiplier, None) for copies in factors]


@dataclass
class Usual:
    """A covariance, and the rows in each estimate's domain, from which the degrees of freedom are counted."""

    pipeline: Pipeline
    vcov: np.ndarray
    members: np.ndarray

    def combined(self, matrix):
        """The covariance and degrees of freedom of some linear combinations."""
        plan, kind = self.pipeline.plan, self.pipeline.variance
        df = variances.degrees_of_freedom(plan, self.members @ (matrix.T != 0), kind in SUPERPOPULATION)
        if EVERY_CALL[self.pipeline.call].least_df:
            each = variances.degrees_of_freedom(plan, self.members, kind in SUPERPOPULATION)
            df = np.where(matrix != 0, each, np.inf).min(axis=1)
        return matrix @ self.vcov @ matrix.T, np.full(len(df), 9) if kind == "supplied" else df


@dataclass
class ByLeverages:
    """`terms` has, for each estimate, the matrix from the working errors to its rows' adjusted terms."""

    plan: variances.Plan
    vcov: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, pipeline, groups, wholes, weight, counted):
        columns, terms = [], []
        for group, whole in zip(groups, wholes, strict=True):
            inside = group & (weight != 0)
            c, placed = {name: values[inside] for name, values in pipeline.rows.items()}, np.eye(len(weight))[:, inside]
            x, residuals, variance, contrasts = REGRESSIONS[pipeline.call](c, weight[inside], whole)
            root = np.sqrt(variance)[:, None]
            loadings, maker = variances.bell_mccaffrey(pipeline.plan, inside, x / root, weight[inside], contrasts)
            for scaled in (residuals / root).T:
                columns.append(placed @ (loadings * scaled[:, None]))
                terms += [placed * loading @ maker @ placed.T for loading in loadings.T]
        return cls(pipeline.plan, variances.between_psus(pipeline.plan, np.hstack(columns), counted), np.array(terms))

    def combined(self, matrix):
        df = [variances.satterthwaite(self.plan, np.tensordot(row, self.terms, 1)) for row in matrix]
        return matrix @ self.vcov @ matrix.T, np.array(df)


@dataclass
class ByShares:
    """Each combination has the first stage of the linearized `vcov` again, from its own inflation of the rows' `t`."""

    plan: variances.Plan
    vcov: np.ndarray
    t: np.ndarray
    counted: np.ndarray
    is_total: bool

    def combined(self, matrix):
        factors, df = zip(*(variances.by_shares(self.plan, self.t @ row, self.is_total) for row in matrix), strict=True)
        rows, columns = np.nonzero(matrix)
        parts, summed = self.t[:, columns] * matrix[rows, columns], np.eye(len(matrix))[:, rows]
        usual, corrected = (
            summed @ variances.between_psus(self.plan, t, self.counted[:, columns]) @ summed.T
            for t in (parts, parts * np.transpose(factors)[:, rows])
        )
        return matrix @ self.vcov @ matrix.T - usual + corrected, np.array(df)


def mapped_back(shares, wholes):
    """From the shares at or below some quantiles to the quantiles, whose errors are read from Woodruff's intervals.

    Also gives the slopes of that map.
    """
    errors, distributions = np.sqrt(np.diag(shares.vcov)), [w["distribution"] for w in wholes for _ in w["quantiles"]]
    each = zip(distributions, shares.estimate, errors, shares.df, strict=True)
    ends = np.transpose([estimates.woodruff(*distribution, *share) for distribution, *share in each])
    if not (ends[1] > ends[0]).all():
        raise UndecidedError  # The ends of the data and heaps are in test_false_certainty.py.
    slopes = (ends[1] - ends[0]) / (2 * stats.t.ppf(0.975, shares.df)) / errors
    quantiles = np.concatenate([whole["quantiles"] for whole in wholes])
    return replace(shares, estimate=quantiles, vcov=shares.vcov * np.outer(slopes, slopes), interval=ends), slopes


def of_one_dataset(pipeline):
    rows, plan, call = pipeline.rows, pipeline.plan, EVERY_CALL[pipeline.call]
    ones = np.ones(len(plan.psu))
    if cut := pipeline.cut:
        rows = rows | {"class": cut.classes(rows, chain.run(pipeline.steps[: cut.place], rows, ones, rows["w"]).weight)}
    full = chain.run(pipeline.steps, rows, ones, rows["w"])
    weighted, complete = full.weight != 0, np.all([ones, *(np.isfinite(rows[name]) for name in call.columns)], axis=0)
    by_key = pipeline.grouping.members(rows, weighted)
    groups = [group & complete for group in by_key.values()]
    if not all((group & weighted).any() for group in groups):
        raise UndecidedError
    wholes = [{"n": (group & weighted).sum()} for group in groups]
    seen = [complete if call.across_groups else group for group in groups]
    subsets = [
        {name: values[kept] for name, values in (rows | {"weighted": weighted, "inside": group}).items()}
        for group, kept in zip(groups, seen, strict=True)
    ]

    def by_group(result):
        each = zip(subsets, seen, wholes, strict=True)
        return [call.oracle(c | {"copies": result.copies[kept]}, result.weight[kept], whole) for c, kept, whole in each]

    def rerun(copies, weight=rows["w"], **options):
        return np.concatenate(by_group(chain.run(pipeline.steps, rows, copies, weight, **options)))

    for whole, values in zip(wholes, by_group(full), strict=True):
        whole["estimate"] = values
    estimate, widths = np.concatenate([w["estimate"] for w in wholes]), [len(w["estimate"]) for w in wholes]
    members, counted = (np.repeat(np.array(marks) & weighted, widths, axis=0).T for marks in (groups, seen))
    counted = counted if full.carriers is None else np.outer(full.carriers, members[0] | True)
    df = variances.degrees_of_freedom(plan, members, pipeline.variance in SUPERPOPULATION)
    # The statistic or null model beside it has rows of its own, which a lonely PSU may hold.
    if plan.policy == "fail" and call.beside and not pipeline.combination:
        variances.check_lonely(
            plan, np.all([weighted, *(np.isfinite(rows[name]) for name in call.beside)], axis=0)[:, None]
        )
    if (df < 1).any():
        raise UndecidedError
    variances.check_lonely(plan, counted)
    if pipeline.by_leverages:
        variance = ByLeverages.of(pipeline, groups, wholes, full.weight, counted)
    elif pipeline.variance in ("supplied", *GENERATED):
        variance = Usual(pipeline, by_replicates(pipeline, rerun, estimate, counted), members)
    elif pipeline.variance == "bias_reduced" and not call.under_null:
        t, vcov = by_derivatives(plan, np.arange(len(ones)), rerun, full, counted, "design")
        variance = ByShares(plan, vcov, t, counted, pipeline.call in ("total", "count", "population rate"))
    else:
        kind = pipeline.variance.replace("bias_reduced", "design")
        variance = Usual(pipeline, by_derivatives(plan, plan.unit, rerun, full, counted, kind)[1], members)
    keys = [(*key, place) for key, width in zip(by_key, widths, strict=True) for place in range(width)]
    vcov, df = variance.combined(np.eye(len(estimate)))
    answer = Answer(estimate, vcov, members.sum(axis=0), df, keys=keys)
    answer, slopes = mapped_back(answer, wholes) if "quantiles" in wholes[0] else (answer.with_interval(call.scale), 1)
    if not pipeline.combination:
        return answer
    if not np.isfinite(answer.interval).all():
        raise UndecidedError  # An estimate without variance has rules of its own.
    values, keys, gradients = pipeline.combination.at(answer.estimate, keys)
    vcov, df = variance.combined(gradients * slopes)
    if pipeline.by_leverages and pipeline.combination.pairs == "overall":
        # A group shares its rows with its subtotal, so the degrees of freedom come from the general correction.
        t = variances.derivatives(np.arange(len(ones)), rerun) @ (gradients * slopes).T
        df = np.array([variances.by_shares(plan, column, False)[1] for column in t.T])
    return Answer(values, vcov, np.nan * df, df, keys=keys).with_interval("plain")


def by_derivatives(plan, units, rerun, full, counted, kind):
    """The units' influence, and the linearized covariance."""
    t = variances.derivatives(units, lambda copies: rerun(copies, tangent_to=full))
    vcov, ones = variances.linearized(plan, t, counted, kind), np.ones(len(units))
    if full.second_phase:
        selected, *chances = full.second_phase
        alone = np.where(selected, np.arange(len(ones)), -1)
        e = variances.derivatives(alone, lambda copies: rerun(ones, tangent_to=full, second_copies=copies))
        vcov = vcov + variances.of_second_phase(plan, e, *chances, kind)
    return t, vcov


def by_replicates(pipeline, rerun, estimate, counted):
    plan, scale = pipeline.plan, variances.check_lonely(pipeline.plan, counted)[0]
    grows = pipeline.call in ("total", "count") and not any(hasattr(step, "totals") for step in pipeline.steps)
    deviations, multipliers = [], []
    for copies, weight, multiplier, lonely in replicates_of(pipeline):
        deviation = rerun(copies, weight) - estimate
        if lonely is not None and grows:
            reached = sum(len(units) * counted[at].any(axis=0) for at, units in plan.children(plan.stratum, plan.psu))
            deviation += estimate * (1 / reached - 1 / len(np.unique(plan.psu)))
        deviations.append(deviation)
        multipliers.append(multiplier * scale * (True if lonely is None else counted[lonely].any(axis=0)))
    if not deviations:
        raise NoWeightsError
    return variances.replicated(np.array(deviations), np.array(multipliers), pipeline.center == "replicate_mean")


def of_all_datasets(pipeline):
    if not pipeline.imputations:
        return of_one_dataset(pipeline)
    call, datasets = EVERY_CALL[pipeline.call], (pipeline.rows | columns for columns in pipeline.imputations)
    answers = [of_one_dataset(replace(pipeline, rows=rows, imputations=[])) for rows in datasets]
    if all(np.array_equal(answer.estimate, answers[0].estimate) for answer in answers):
        raise UndecidedError  # A quantile's interval then depends on whether it was pooled at all.
    return pooling.pooled(answers, *(("plain", False) if pipeline.combination else (call.scale, call.pooled_on_scale)))


def expected(pipeline):
    answer, combination = of_all_datasets(pipeline), pipeline.combination
    return answer.exponentiated() if combination and combination.how.endswith("ratio") else answer


@np.errstate(all="ignore")
def assert_agreement(table, vcov, answer):
    """To five digits of the standard errors."""
    errors = np.sqrt(np.abs(np.diag(answer.vcov))) + 1e-3 * np.abs(answer.estimate) + 1e-6
    np.testing.assert_allclose(table["estimate"].to_numpy() / errors, answer.estimate / errors, rtol=0, atol=1e-5)
    sizes, covariance = np.outer(errors, errors), answer.vcov
    if vcov.ndim == 1:
        sizes, covariance = errors**2, np.diag(covariance)
        covariance = np.where(covariance < -1e-9 * sizes, np.nan, covariance)
    shown = ~np.ma.getmaskarray(vcov)
    np.testing.assert_allclose((np.asarray(vcov) / sizes)[shown], (covariance / sizes)[shown], rtol=0, atol=1e-5)
    assert "n" not in table.columns or (np.abs(table["n"].to_numpy() - answer.n) <= 0.5).all()
    low, high = (None, None) if answer.interval is None else answer.interval
    for name, wanted in {"df": answer.df, "fmi": answer.fmi, "conf_low": low, "conf_high": high}.items():
        if wanted is not None and name in table.columns:
            size = np.abs(wanted) + (np.abs(high - low) if name.startswith("conf") else 1)
            known = np.isfinite(size)
            given = table[name].to_numpy()
            np.testing.assert_allclose((given / size)[known], (wanted / size)[known], rtol=0, atol=1e-4, err_msg=name)


def check(seed, on=lambda frame: frame, feature=None, call=None):
    """The `verdict` on the pipeline of a seed."""
    try:
        with np.errstate(all="ignore"):
            pipeline = draw(seed, feature, call)
    except (NoWeightsError, UndecidedError):
        return "undecided"
    return verdict(pipeline, on)


def verdict(pipeline, on):
    """Whether the package "agrees" or rightly "refuses", or the oracle is "undecided". Anything else raises."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", sv.SurveyWarning)
        try:
            wanted = expected(pipeline)
        except (NoWeightsError, UndecidedError) as error:
            wanted = error
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("error")
        warnings.simplefilter("always", sv.SurveyWarning)
        try:
            table, vcov, labels = given(pipeline, on)
        except sv.SurveyError:
            if not isinstance(wanted, Exception):
                raise
            return "refuses" if isinstance(wanted, NoWeightsError) else "undecided"
    if isinstance(wanted, NoWeightsError):
        assert any(re.match("No .* for group", str(each.message)) for each in said), "an answer where there is none"
        return "refuses"
    if isinstance(wanted, UndecidedError):
        return "undecided"
    if pipeline.call == "crosstab":  # It shows each level of detail in turn.
        keys = pipeline.grouping.keys_in(table, labels)
        order = sorted(range(len(keys)), key=keys.__getitem__)
        table, vcov = table[order], vcov[order]
    assert pipeline.grouping.keys_in(table, labels) == [key[:-1] for key in wanted.keys]
    assert_agreement(table, vcov, wanted)
    return "agrees"


def outcome(task):
    seed, engine, feature = task
    with duckdb.connect() as connection:
        engines = {"lazy": pl.DataFrame.lazy, "duckdb": lambda frame: connection.from_arrow(frame.to_arrow())}
        try:
            return check(seed, engines.get(engine, lambda frame: frame), feature)
        except Exception as error:  # noqa: BLE001  (every kind of failure is reported, with its seed)
            pipeline, message = draw(seed, feature), " ".join(str(error).split())[:220]
            print(f"seed {seed} of {feature}: {pipeline.call}, {pipeline.variance}: {type(error).__name__}: {message}")
            return "fails"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=4_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--engine", choices=["polars", "lazy", "duckdb"], default="polars")
    parser.add_argument("--feature", choices=[*FEATURES, WEIGHTING, CYCLES], help="by default they take turns")
    args = parser.parse_args()
    features = itertools.cycle(
        [args.feature] if args.feature else [*FEATURES, WEIGHTING, WEIGHTING, CYCLES, None, None]
    )
    tasks = [(seed, args.engine, next(features)) for seed in range(args.first, args.first + args.count)]
    outcomes = Counter(in_parallel(outcome, tasks))
    print(dict(outcomes))
    raise SystemExit(bool(outcomes["fails"]))


if __name__ == "__main__":
    main()
