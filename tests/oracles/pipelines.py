"""Holds the package to the oracles on seeded random pipelines.

python -m tests.oracles.pipelines [--count 4000] [--first 0] [--engine polars|lazy|duckdb] [--feature phases]
"""

import argparse
import itertools
import warnings
from collections import Counter
from dataclasses import replace

import duckdb
import numpy as np
import polars as pl
from scipy import stats

import svypolars as sv
from tests.oracles import chain, estimates, pooling, variances
from tests.oracles.calls import BIAS_REDUCED, EVERY_CALL
from tests.oracles.chain import NoWeightsError, UndecidedError
from tests.oracles.drawing import FEATURES, GENERATED, SUPERPOPULATION, draw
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
        return declared(pipeline, on(frame_of(pipeline.rows)))
    if pipeline.stacked:
        stack = pl.concat(copy.with_columns(imputation=number) for number, copy in enumerate(copies))
        return declared(pipeline, on(stack)).with_imputations(by="imputation", id="index")
    versions = {name: [f"{name}_{number}" for number in range(len(copies))] for name in pipeline.imputations[0]}
    columns = [copy[name].alias(versions[name][number]) for name in versions for number, copy in enumerate(copies)]
    return declared(pipeline, on(copies[0].drop(*versions).hstack(columns))).with_imputations(**versions)


def declared(pipeline, data):
    if pipeline.variance == "supplied":
        return sv.replicate_design(data, weights="w", center=pipeline.center, **pipeline.arguments)
    return sv.design(data, weights="w", **pipeline.arguments)


def chained(pipeline, on):
    d, early = design_of(pipeline, on), len(pipeline.steps) % 2
    generated = pipeline.variance in GENERATED
    d = replicating(d, pipeline) if generated and early else d
    for step in pipeline.steps:
        if isinstance(step, chain.Filter):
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
    return d.group_by(pipeline.by) if pipeline.by else d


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


def bias_reduced(pipeline, groups, wholes, weight):
    """Each row's adjusted influence on each estimate, and the estimates' degrees of freedom."""
    columns, dfs = [], []
    for group, whole in zip(groups, wholes, strict=True):
        inside = group & (weight != 0)
        c = {name: values[inside] for name, values in pipeline.rows.items()}
        x, residuals, variance, contrasts = BIAS_REDUCED[pipeline.call](c, weight[inside], whole)
        root = np.sqrt(variance)[:, None]
        loadings, df = variances.bias_reduced(pipeline.plan, inside, x / root, weight[inside], contrasts)
        for scaled in (residuals / root).T:
            columns.append(np.eye(len(weight))[:, inside] @ (loadings * scaled[:, None]))
            dfs.append(df)
    return np.hstack(columns), np.concatenate(dfs)


def mapped_back(shares, wholes):
    """From the shares at or below some quantiles to the quantiles, whose errors are read from Woodruff's intervals."""
    errors, distributions = np.sqrt(np.diag(shares.vcov)), [w["distribution"] for w in wholes for _ in w["quantiles"]]
    each = zip(distributions, shares.estimate, errors, shares.df, strict=True)
    ends = np.transpose([estimates.woodruff(*distribution, *share) for distribution, *share in each])
    if not (ends[1] > ends[0]).all():
        raise UndecidedError  # The ends of the data and heaps are in test_false_certainty.py.
    slopes = (ends[1] - ends[0]) / (2 * stats.t.ppf(0.975, shares.df)) / errors
    quantiles = np.concatenate([whole["quantiles"] for whole in wholes])
    return replace(shares, estimate=quantiles, vcov=shares.vcov * np.outer(slopes, slopes), interval=ends)


def of_one_dataset(pipeline):
    rows, plan, call = pipeline.rows, pipeline.plan, EVERY_CALL[pipeline.call]
    ones = np.ones(len(plan.psu))
    full = chain.run(pipeline.steps, rows, ones, rows["w"])
    weighted, complete = full.weight != 0, np.all([ones, *(np.isfinite(rows[name]) for name in call.columns)], axis=0)
    labels = rows[pipeline.by] if pipeline.by else 0 * ones
    groups = [(labels == label) & complete for label in np.unique(labels[weighted])]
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
    if plan.policy == "fail" and call.beside:
        variances.check_lonely(
            plan, np.all([weighted, *(np.isfinite(rows[name]) for name in call.beside)], axis=0)[:, None]
        )
    if (df < 1).any():
        raise UndecidedError
    variances.check_lonely(plan, counted)
    if pipeline.variance == "bias_reduced":
        t, df = bias_reduced(pipeline, groups, wholes, full.weight)
        vcov = variances.linearized(plan, t, counted, "design")
    elif pipeline.variance in ("supplied", *GENERATED):
        vcov = by_replicates(pipeline, rerun, estimate, counted)
        df = np.full(len(df), 9) if pipeline.variance == "supplied" else df
    else:
        t = variances.derivatives(plan.unit, lambda copies: rerun(copies, tangent_to=full))
        vcov = variances.linearized(plan, t, counted, pipeline.variance)
        if full.second_phase:
            selected, *chances = full.second_phase
            alone = np.where(selected, np.arange(len(ones)), -1)
            e = variances.derivatives(alone, lambda copies: rerun(ones, tangent_to=full, second_copies=copies))
            vcov = vcov + variances.of_second_phase(plan, e, *chances, pipeline.variance)
    answer = Answer(estimate, vcov, members.sum(axis=0), df)
    return mapped_back(answer, wholes) if "quantiles" in wholes[0] else answer.with_interval(call.scale)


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


def expected(pipeline):
    if not pipeline.imputations:
        return of_one_dataset(pipeline)
    call, datasets = EVERY_CALL[pipeline.call], (pipeline.rows | columns for columns in pipeline.imputations)
    answers = [of_one_dataset(replace(pipeline, rows=rows, imputations=[])) for rows in datasets]
    if all(np.array_equal(answer.estimate, answers[0].estimate) for answer in answers):
        raise UndecidedError  # A quantile's interval then depends on whether it was pooled at all.
    return pooling.pooled(answers, call.scale, call.pooled_on_scale)


@np.errstate(all="ignore")
def assert_agreement(table, vcov, answer):
    """To five digits of the standard errors."""
    errors = np.sqrt(np.abs(np.diag(answer.vcov))) + 1e-3 * np.abs(answer.estimate) + 1e-6
    np.testing.assert_allclose(table["estimate"].to_numpy() / errors, answer.estimate / errors, rtol=0, atol=1e-5)
    sizes, covariance = np.outer(errors, errors), answer.vcov
    if vcov.ndim == 1:
        sizes, covariance = errors**2, np.diag(covariance)
        covariance = np.where(covariance < -1e-9 * sizes, np.nan, covariance)
    np.testing.assert_allclose(vcov / sizes, covariance / sizes, rtol=0, atol=1e-5)
    assert "n" not in table.columns or (np.abs(table["n"].to_numpy() - answer.n) <= 0.5).all()
    low, high = (None, None) if answer.interval is None else answer.interval
    for name, wanted in {"df": answer.df, "fmi": answer.fmi, "conf_low": low, "conf_high": high}.items():
        if wanted is not None and name in table.columns:
            size = np.abs(wanted) + (np.abs(high - low) if name.startswith("conf") else 1)
            known = np.isfinite(size)
            given = table[name].to_numpy()
            np.testing.assert_allclose((given / size)[known], (wanted / size)[known], rtol=0, atol=1e-4, err_msg=name)


def check(seed, on=lambda frame: frame, feature=None):
    """Whether the package "agrees" or rightly "refuses", or the oracle is "undecided". Anything else raises."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", sv.SurveyWarning)
        try:
            pipeline = draw(seed, feature)
        except (NoWeightsError, UndecidedError):
            return "undecided"
        try:
            wanted = expected(pipeline)
        except (NoWeightsError, UndecidedError) as error:
            wanted = error
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sv.SurveyWarning)
        try:
            table, vcov = EVERY_CALL[pipeline.call].package(chained(pipeline, on))
        except sv.SurveyError:
            if not isinstance(wanted, Exception):
                raise
            return "refuses" if isinstance(wanted, NoWeightsError) else "undecided"
    assert not isinstance(wanted, NoWeightsError), "the package gave an answer where there is none"
    if isinstance(wanted, UndecidedError):
        return "undecided"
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
    parser.add_argument("--feature", choices=FEATURES, help="by default half have none, and the rest take turns")
    args = parser.parse_args()
    features = itertools.cycle([args.feature] if args.feature else [*FEATURES, *[None] * len(FEATURES)])
    tasks = [(seed, args.engine, next(features)) for seed in range(args.first, args.first + args.count)]
    outcomes = Counter(in_parallel(outcome, tasks))
    print(dict(outcomes))
    raise SystemExit(bool(outcomes["fails"]))


if __name__ == "__main__":
    main()
