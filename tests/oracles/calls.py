"""Each call of the package, beside the plain function that it must equal. A new feature joins the pipelines here."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import linalg, special

import svypolars as sv
from tests.oracles import estimates as plain
from tests.oracles import two_levels
from tests.oracles.variances import derivatives


@dataclass
class Call:
    """`oracle(c, w, whole)` gets the rows that have all of `columns`. `whole` holds what the full sample fixes.

    `package(d)` gives the estimates of all groups with their covariance, or with just its diagonal.
    """

    columns: tuple
    oracle: Callable
    package: Callable
    grows: bool = False
    centred: bool = False
    """Whether its influence values total 0, as a superpopulation variance needs."""
    beside: tuple = ()
    """The columns of another estimate that the call makes."""
    scale: str | None = "plain"
    """That on which its intervals are symmetric, if they are."""
    pooled_on_scale: bool = False
    """Whether the estimate of several imputations comes back from that scale."""
    across_groups: bool = False
    """Whether the oracle gets the rows of all groups, with its own marked as `inside`."""
    by_group: bool = True
    estimates: Callable | None = None
    """From a design to its `Estimates` alone, if it has such to combine."""
    least_df: bool = False
    """Whether a combination has the least degrees of freedom of its estimates, and not those of all their rows."""
    under_null: bool = False
    """Whether it is a score at a null fit, whose residuals the tested terms have not shrunk."""
    needs_psus: bool = False
    """Whether the design must sample whole PSUs."""


def statistic(request, columns, oracle, grows=False, **more):
    def package(d):
        # A second statistic with other nulls shares the passes, and must change nothing.
        found = d.estimate(request, sv.mean("other"))
        own = (found.tidy()["term"].ne_missing("other")).to_numpy()
        return found.tidy().filter(own), found.vcov[np.ix_(own, own)]

    def values(c, w, whole):
        return np.atleast_1d(oracle(c, w, whole))

    return Call(columns, values, package, grows, not grows, ("other",), estimates=lambda d: d.estimate(request), **more)


def standardized(call, oracle=None):
    """The same call, with 30% of each group in the first class of k."""

    def reweighted(c, w, whole):
        return call.oracle(c, plain.standardized(w, c["k"], [0.3, 0.7]), whole)

    def after(method):
        return lambda d: method(d.standardize("k", {0: 3, 1: 7}))

    return replace(call, oracle=oracle or reweighted, package=after(call.package), estimates=after(call.estimates))


def standardized_rate(c, w, whole):
    rates = [CALLS["rate"].oracle(c, w * (c["k"] == level), whole) for level in (0, 1)]
    return np.dot([0.3, 0.7], rates) if np.isfinite(rates).all() else plain.undecided()


def relative(index):
    """`index` gets the sizes over their mean, and the function that takes a weighted mean."""
    return lambda c, w, _: index(c["size"] / plain.mean(c["size"], w), lambda values: plain.mean(values, w))


def lorenz(c, w, _):
    order = np.argsort(c["size"])
    y, below = c["size"][order], np.cumsum(w[order]) / w.sum()
    mass, cuts = np.cumsum(w[order] * y) / w.sum(), [np.argmax(below >= p) for p in (0.3, 0.8)]
    return (mass[cuts] - y[cuts] * (below[cuts] - [0.3, 0.8])) / mass[-1]


def jointly(call):
    return lambda d: ((found := call(d)).tidy(), found.vcov)


def averaged(name, request, change, **more):
    """Margins or slopes of a fit on x. `change` makes them of the function from x to each level's mean."""
    call, scores, response, start = MODELS[name]

    def oracle(c, w, whole):
        theta = whole["fit"] = plain.fit(scores, plain.matrix(c, "x"), c[response], w, whole.get("fit", start))
        return np.ravel([plain.mean(np.transpose(each), w) for each in change(lambda x: MEANS[name](theta, x), c["x"])])

    def estimates(d):
        return request(call(d))

    return Call((response, "x"), oracle, jointly(estimates), centred=True, estimates=estimates, least_df=True, **more)


def attributable(c, w, whole):
    theta = whole["fit"] = plain.fit(plain.logistic, plain.matrix(c, "x"), c["b"], w, whole.get("fit", [0, 0]))
    return 1 - MEANS["logistic"](theta, -1) / plain.mean(MEANS["logistic"](theta, c["x"])[0], w)


def upper_half_residual(c, w, whole):
    """The full sample's fit decides which rows are in the upper half."""
    x = plain.matrix(c, "x")
    fitted = x @ plain.fit(plain.linear, x, c["y"], w, [0, 0])
    if "upper" not in whole:
        whole["upper"] = fitted > plain.quantile(fitted, w, 0.5)
    return np.array([w @ ((c["y"] - fitted) * whole["upper"])])


def rank_gap(c, w, whole):
    ranks = whole.setdefault("ranks", plain.mid_ranks(c["y"], w))
    return np.diff([plain.mean(ranks, w * (c["b"] == level)) for level in (0, 1)])


def cells(c, w, _):
    found = np.array([[w @ ((c["k"] == a) & (c["o"] == b)) for b in range(3)] for a in range(2)])
    return (
        found / found.sum() if (found != 0).any(axis=0).all() and (found != 0).any(axis=1).all() else plain.undecided()
    )


def tabled(call):
    return lambda d: (table := call(d), table["std_error"].to_numpy() ** 2)


def tested(call):
    """The tests of different groups have no covariance, and it is masked."""

    def package(d):
        table = (result := call(d)).components()
        tests = [result] if isinstance(result, sv.HypothesisTest) else [result[key] for key in result]
        if table.height > len(tests):  # Components have the whole test's degrees of freedom, which `fmi` depends on.
            table = table.drop("fmi", strict=False)
        elif all(test.p_value is not None for test in tests):
            df = result.tidy("rao_scott_f")["df_denominator"].drop_nulls().round(9)
            table = table.drop("df", strict=False).insert_column(0, df.alias("df"))
        within = linalg.block_diag(*(np.ones_like(test.vcov) for test in tests))
        return table, np.ma.array(linalg.block_diag(*(test.vcov for test in tests)), mask=within == 0)

    return package


def within(d):
    """The arguments that keep a contrast or a transform within each group."""
    return {"by": [name for name in d.mean("size").columns if name in ("half", "region", "class")]}


def equations(c, theta):
    return plain.instrumented(plain.matrix(c, *(name for name in "xz" if name in c)), c["y"], theta)


def model(call, scores, response, start):
    """A fit of the response on x."""

    def oracle(c, w, whole):
        return plain.fit(scores, plain.matrix(c, "x"), c[response], w, whole.get("estimate", start))

    return Call((response, "x"), oracle, tabled(lambda d: call(d).tidy()), centred=True)


def score_test(call, scores, response, start, tested_places):
    """The score for adding z, at the fit on x."""

    def oracle(c, w, whole):
        null = whole["null"] = plain.fit(scores, plain.matrix(c, "x"), c[response], w, whole.get("null", start))
        theta = np.insert(null, np.subtract(tested_places, np.arange(len(tested_places))), 0.0)
        return (w[w != 0] @ scores(plain.matrix(c, "x", "z")[w != 0], c[response][w != 0], theta))[tested_places]

    return Call(
        (response, "x", "z"),
        oracle,
        tested(lambda d: call(d).score_test("z")),
        grows=True,
        beside=(response, "x"),
        under_null=True,
    )


def weights_gap(c, w, whole):
    x, y = plain.matrix(c, "x"), c["y"]
    return plain.fit(plain.linear, x, y, w, [0, 0]) - plain.fit(plain.linear, x, y, c["copies"] * c["weighted"], [0, 0])


def predicted_level(c, w, whole):
    theta = plain.fit(plain.multinomial, plain.matrix(c, "x"), c["o"], w, np.zeros(4))
    return special.logit(special.softmax([0, *theta.reshape(2, 2) @ [1, 0.5]]))


def held_slope(c, w, whole):
    x = plain.matrix(c, "x")
    (intercept,) = plain.fit(plain.linear, x[:, :1], c["y"] - 0.8 * c["x"], w, [0])
    return (w @ plain.instrumented(x, c["y"], [intercept, 0.8]))[1:]


LATE, TIMES = "Surv(entry, time, b) ~ x", [2, 3]


def followed(c, w):
    """Leaves undecided the groups that are not followed to the last of the times, or that lose everyone on the way."""
    _, at_risk, events = plain.risk_sets(c, w)
    lasts = (c["time"][w != 0] > TIMES[-1]).any() and (events @ w / (at_risk @ w) < 1 - 1e-9)[: TIMES[-1]].all()
    return c if lasts else plain.undecided()


def cox_call(package, oracle, columns=(), **more):
    """`oracle` gets the rows, their weights and the coefficient of x."""

    def whole_call(c, w, whole):
        whole["fit"] = plain.cox(followed(c, w), w, start=whole.get("fit", [0]))
        return np.ravel(oracle(c, w, whole["fit"], whole))

    return Call(("b", "x", *columns), whole_call, lambda d: package(d.cox(LATE)), **more)


def drift(c, w, beta, whole):
    """The score of x times the time, standardized over the full sample's events."""
    times, places = np.unique(c["time"], return_inverse=True)
    events = np.abs(np.bincount(places, w * c["b"]))
    centre = whole.setdefault("centre", np.average(times, weights=events))
    size = whole.setdefault("size", np.average((times - centre) ** 2, weights=events) ** 0.5)
    return plain.cox_score(c, w, c["x"][:, None], beta, clock=lambda times: (times - centre) / size)


SURVIVAL = {
    "kaplan-meier": Call(
        ("b",),
        lambda c, w, _: plain.kaplan_meier(followed(c, w), w, TIMES),
        jointly(lambda d: d.estimate(sv.survival("time", "b", TIMES, "entry"))),
        scale="log-log",
        centred=True,
    ),
    "kaplan-meier errors": Call(
        ("b",),
        lambda c, w, _: plain.kaplan_meier(followed(c | {"entry": 0 * w}, w), w, TIMES),
        tabled(lambda d: d.survival("time", "b", TIMES)),
        scale="log-log",
        centred=True,
    ),
    "cox": cox_call(tabled(lambda fit: fit.tidy()), lambda c, w, beta, _: beta, centred=True),
    "stratified cox": Call(
        ("b", "x"),
        lambda c, w, whole: plain.cox(c | {"entry": 0 * w}, w, False, whole.get("estimate", [0]), "k"),
        tabled(lambda d: d.cox("Surv(time, b) ~ x + strata(k)", ties="breslow").tidy()),
        centred=True,
    ),
    "cox score test": cox_call(
        tested(lambda fit: fit.score_test("z")),
        lambda c, w, beta, _: plain.cox_score(c, w, plain.matrix(c, "x", "z")[:, 1:], beta)[1:],
        ("z",),
        grows=True,
        beside=("b", "x"),
        under_null=True,
    ),
    "hazards test": cox_call(
        tested(lambda fit: fit.hazards_test(transform="identity")), drift, grows=True, under_null=True
    ),
    "log-rank test": Call(
        ("b",),
        lambda c, w, _: plain.cox_score(c, w, c["k"][:, None], [0], efron=False),
        tested(lambda d: d.logrank_test("time", "b", "k", entry="entry")),
        grows=True,
        under_null=True,
    ),
    "adjusted curves": cox_call(
        jointly(lambda fit: fit.margins({"x": 1}, times=TIMES)),
        lambda c, w, beta, _: plain.cox_survival(c, w, beta, 1, TIMES),
        scale="log-log",
        centred=True,
    ),
    "mean curve": cox_call(
        jointly(lambda fit: fit.margins({}, times=TIMES)),
        lambda c, w, beta, _: plain.mean(plain.cox_survival(c, w, beta, c["x"], TIMES).T, w),
        scale="log-log",
        centred=True,
    ),
}
MODELS = {
    "linear": (lambda d: d.glm("y ~ x"), plain.linear, "y", [0, 0]),
    "logistic": (lambda d: d.glm("b ~ x", family="binomial"), plain.logistic, "b", [0, 0]),
    "probit": (
        lambda d: d.glm("b ~ x", family="binomial", link="probit", information="observed"),
        plain.probit,
        "b",
        [0, 0],
    ),
    "poisson": (lambda d: d.glm("m ~ x", family="poisson"), plain.poisson, "m", [0, 0]),
    "ordinal": (lambda d: d.ordinal("o ~ x"), plain.ordinal, "o", [0, -0.7, 0.7]),
    "multinomial": (lambda d: d.multinomial("o ~ x"), plain.multinomial, "o", [0, 0, 0, 0]),
    "weighted logit": (lambda d: d.weighted_ml("b ~ x"), plain.logistic, "b", [0, 0]),
    "weighted counts": (lambda d: d.weighted_ml("m ~ x", family="poisson"), plain.poisson, "m", [0, 0]),
    "weighted normal": (lambda d: d.weighted_ml("y ~ x", family="gaussian"), plain.normal, "y", [2, 1, 0]),
    "nonlinear": (
        lambda d: d.nonlinear("m ~ exp(a + s * x)", start={"a": 0.7, "s": 0.3}, information="observed"),
        plain.exponential_mean,
        "m",
        [0.7, 0.3],
    ),
    "negative binomial": (
        lambda d: d.negative_binomial("visits ~ x"),
        plain.negative_binomial,
        "visits",
        [1.3, 0.3, 0],
    ),
    "own equations": (
        lambda d: d.estimating_equations(equations, ["y", "x"], {"a": 0, "s": 0}),
        plain.instrumented,
        "y",
        [0, 0],
    ),
}
MEANS = {
    "logistic": lambda t, x: special.expit([t[0] + t[1] * x]),
    "probit": lambda t, x: special.ndtr([t[0] + t[1] * x]),
    "weighted counts": lambda t, x: np.exp([t[0] + t[1] * x]),
    "negative binomial": lambda t, x: np.exp([t[0] + t[1] * x]),
    "nonlinear": lambda t, x: np.exp([t[0] + t[1] * x]),
    "ordinal": lambda t, x: np.diff(
        special.expit([-np.inf + 0 * x, t[1] - t[0] * x, t[2] - t[0] * x, np.inf + 0 * x]), axis=0
    ),
    "multinomial": lambda t, x: special.softmax([0 * x, t[0] + t[1] * x, t[2] + t[3] * x], axis=0),
}
ADDED = {"ordinal": [1], "multinomial": [2, 5], "nonlinear": None, "own equations": None}

CALLS = {
    "count": statistic(sv.count(), (), lambda c, w, _: w.sum(), grows=True),
    "total": statistic(sv.total("y"), ("y",), lambda c, w, _: w @ c["y"], grows=True),
    "mean": statistic(sv.mean("y"), ("y",), lambda c, w, _: plain.mean(c["y"], w)),
    "ratio": statistic(sv.ratio("y", "size"), ("y",), lambda c, w, _: w @ c["y"] / (w @ c["size"])),
    "rate": statistic(
        sv.rate("m", "size", per=100), (), lambda c, w, _: 100 * w @ c["m"] / (w @ c["size"]), scale="log"
    ),
    "variance": statistic(sv.variance("y"), ("y",), lambda c, w, whole: plain.variance(c["y"], w, whole["n"])),
    "proportion": statistic(
        sv.proportion("o", levels="all"), ("o",), lambda c, w, _: plain.shares(c["o"], range(3), w), scale="logit"
    ),
    "std": statistic(sv.std("y"), ("y",), lambda c, w, whole: plain.variance(c["y"], w, whole["n"]) ** 0.5),
    "geometric mean": statistic(
        sv.geometric_mean("size"),
        (),
        lambda c, w, _: np.exp(plain.mean(np.log(c["size"]), w)),
        scale="log",
        pooled_on_scale=True,
    ),
    "correlation": statistic(
        sv.correlation("x", "y"),
        ("x", "y"),
        lambda c, w, _: plain.correlation(c["x"], c["y"], w),
        scale="fisher",
        pooled_on_scale=True,
    ),
    "gini": statistic(sv.gini("m"), (), lambda c, w, _: plain.gini(c["m"], w)),
    "population rate": statistic(
        sv.rate("m", population=700, per=100), (), lambda c, w, _: w @ c["m"] / 7, grows=True, scale="log"
    ),
    "entropy": statistic(sv.generalized_entropy("size", 2), (), relative(lambda r, mean: (mean(r * r) - 1) / 2)),
    "theil": statistic(sv.generalized_entropy("size"), (), relative(lambda r, mean: mean(r * np.log(r)))),
    "atkinson": statistic(sv.atkinson("size", 2), (), relative(lambda r, mean: 1 - 1 / mean(1 / r))),
    "poverty gap at a line": statistic(
        sv.poverty_gap("size", line=2.9, power=2), (), lambda c, w, _: plain.mean((1 - c["size"] / 2.9).clip(0) ** 2, w)
    ),
    "concentration": statistic(
        sv.concentration("size", "m"),
        (),
        lambda c, w, _: 2 * (w * c["size"]) @ plain.mid_ranks(c["m"], w) / (w @ c["size"]) - 1,
    ),
    "lorenz": statistic(sv.lorenz("size", [0.3, 0.8]), (), lorenz),
    "crosstab": Call(
        ("o",),
        lambda *own: cells(*own).ravel(),
        tabled(lambda d: d.crosstab("k", "o").tidy()),
        centred=True,
        scale="logit",
    ),
    "rank test": Call(("y", "b"), rank_gap, tested(lambda d: d.rank_test("y", by="b")), centred=True),
    **{
        f"{name} slopes": averaged(
            name,
            lambda fit: fit.slopes("x"),
            lambda f, x: [(8 * (f(x + 0.01) - f(x - 0.01)) - f(x + 0.02) + f(x - 0.02)) / 0.12],
        )
        for name in MEANS
    },
    "margins": averaged(
        "logistic", lambda fit: fit.margins({"x": [-1, 1]}), lambda f, x: [f(0 * x - 1), f(0 * x + 1)], scale="logit"
    ),
    "attributable fraction": Call(
        ("b", "x"),
        attributable,
        jointly(lambda d: MODELS["logistic"][0](d).attributable_fraction({"x": -1})),
        centred=True,
        scale="fraction",
    ),
    "curve": Call(
        ("m", "x"),
        lambda c, w, _: (
            [[0, -1, 1], [0, 0.5, 0.25]] @ plain.fit(plain.poisson, c["x"][:, None] ** [0, 1, 2], c["m"], w, [0, 0, 0])
        ),
        tabled(lambda d: d.glm("m ~ x + I(x^2)", family="poisson").curve("x", reference=0, at=[-1, 0.5])),
        centred=True,
    ),
    "interaction of subgroups": Call(
        ("y", "x"),
        lambda c, w, _: np.diff(
            [plain.fit(plain.linear, plain.matrix(c, "x"), c["y"], w * (c["k"] == k), [0, 0])[1] for k in (0, 1)]
        ),
        tested(lambda d: d.glm("y ~ x").subgroups("x", by="k").interaction_test("k")),
        centred=True,
    ),
    "lack of fit": Call(
        ("y", "x"),
        upper_half_residual,
        tested(lambda d: d.glm("y ~ x").lack_of_fit_test(2)),
        grows=True,
        under_null=True,
    ),
    "ratio mean": Call(
        ("y",),
        lambda c, w, _: np.array([2 * w @ c["y"] / (w @ c["size"])]),
        tabled(lambda d: d.ratio_mean("y", "size", 2)),
        by_group=False,
    ),
    "contrast": Call(
        (),
        lambda c, w, _: np.array([plain.mean(c["size"] - 2 * c["a"], w)]),
        tabled(lambda d: d.estimate(sv.mean("size", "a")).contrast([1, -2], **within(d))),
        centred=True,
    ),
    "t test": Call(
        ("y", "b"),
        lambda c, w, _: np.diff([plain.mean(c["y"], w * (c["b"] == level)) for level in (0, 1)]),
        tested(lambda d: d.t_test("y", by="b")),
        centred=True,
    ),
    "means test": Call(
        ("y", "x"),
        lambda c, w, _: plain.mean(np.column_stack([c["y"] - 2, c["x"]]), w),
        tested(lambda d: d.means_test({"y": 2, "x": 0})),
        centred=True,
    ),
    "independence": Call(
        ("b", "o"),
        lambda c, w, _: plain.interactions(c["b"], c["o"], w),
        tested(lambda d: d.independence_test("b", "o")),
        centred=True,
    ),
    "goodness of fit": Call(
        ("o",),
        lambda c, w, _: (
            plain.shares(c["o"], (1, 2), w) - 1 / 3 if len({*c["o"][c["weighted"]]}) == 3 else plain.undecided()
        ),
        tested(lambda d: d.goodness_of_fit_test("o")),
        centred=True,
    ),
    "weights test": Call(("y", "x"), weights_gap, tested(lambda d: d.weights_test("y ~ x")), centred=True),
    "wald test": Call(
        ("b", "x", "z"),
        lambda c, w, _: plain.fit(plain.logistic, plain.matrix(c, "x", "z"), c["b"], w, [0, 0, 0])[1:],
        tested(lambda d: d.glm("b ~ x + z", family="binomial").wald_test("x + z")),
        centred=True,
    ),
    "prediction": Call(
        ("m", "x"),
        lambda c, w, _: [[1, -1], [1, 2]] @ plain.fit(plain.poisson, plain.matrix(c, "x"), c["m"], w, [0, 0]),
        tabled(lambda d: d.glm("m ~ x", family="poisson").predict(pl.DataFrame({"x": [-1, 2]}), scale="link")),
        centred=True,
    ),
    "own score test": Call(
        ("y", "x"),
        held_slope,
        tested(lambda d: d.estimating_equations(equations, ["y", "x"], {"a": 0, "s": 0}).score_test("s", null=0.8)),
        grows=True,
        under_null=True,
    ),
    **SURVIVAL,
    **{name: model(*parts) for name, parts in MODELS.items()},
    **{
        f"{name} score test": score_test(*parts, ADDED.get(name, [2]))
        for name, parts in MODELS.items()
        if ADDED.get(name, True)
    },
}
CALLS |= {
    f"standardized {name}": standardized(CALLS[name])
    for name in ("mean", "proportion", "ratio", "std", "gini", "lorenz", "concentration")
}
CALLS["standardized rate"] = standardized(CALLS["rate"], standardized_rate)
LINEARIZED_ONLY = {
    "predicted survival": cox_call(
        tabled(lambda fit: fit.survival(pl.DataFrame({"x": [0.5]}), TIMES)),
        lambda c, w, beta, _: plain.cox_survival(c, w, beta, 0.5, TIMES),
        scale="log-log",
        pooled_on_scale=True,
    ),
    "transform": Call(
        (),
        lambda c, w, _: np.array([np.log(plain.mean(c["size"], w)) * plain.mean(c["m"], w)]),
        tabled(lambda d: d.estimate(sv.mean("size", "m")).transform("log(e1) * e2", **within(d))),
    ),
    # On replicates, a nonlinear prediction takes the coefficients' covariance through the delta method.
    "predicted levels": Call(
        ("o", "x"),
        predicted_level,
        tabled(lambda d: d.multinomial("o ~ x").predict(pl.DataFrame({"x": [0.5]}), scale="link")),
        centred=True,
    ),
}


# A statistic of the order of the values has no derivative. Its variance is that of a smooth stand-in, in which the
# full sample's cuts stay where they are.


def share_below_quantiles(column, probabilities):
    """The stand-in of Woodruff's interval, which `whole` keeps the means to map back."""

    def oracle(c, w, whole):
        y = c[column]
        if "quantiles" not in whole:
            whole["quantiles"], whole["distribution"] = [plain.quantile(y, w, p) for p in probabilities], (y, w)
        return [plain.mean(y <= cut, w) for cut in whole["quantiles"]]

    return oracle


def poverty(share):
    """The median moves by the weight that falls short below it, over the density there (Deville 1999)."""

    def oracle(c, w, whole):
        y, inside = c["income"], c["inside"]
        if "median" not in whole:
            median, bandwidth = plain.quantile(y, w, 0.5), plain.silverman(y, w)
            whole["median"], whole["half"] = median, plain.mean(y <= median, w)
            at_line = plain.density(y, w * inside, share * median, bandwidth) / (w @ inside)
            whole["slope"] = share * at_line / plain.density(y, w, median, bandwidth)
        rate = plain.mean(y < share * whole["median"], w * inside)
        return rate + whole["slope"] * np.round(w @ (whole["half"] - (y <= whole["median"])), 11)

    return oracle


def poverty_gap(c, w, whole):
    """The line moves as for the rate, and the gap with it."""
    y, inside = c["income"], c["inside"]

    def gap(median):
        return plain.mean((1 - y / (0.6 * median)).clip(0), w * inside)

    if "median" not in whole:
        median = whole["median"] = plain.quantile(y, w, 0.5)
        whole["half"] = plain.mean(y <= median, w)
        slope = plain.mean(y * (y <= 0.6 * median), w * inside) / (0.6 * median**2)
        whole["slope"] = slope / plain.density(y, w, median, plain.silverman(y, w))
    return gap(whole["median"]) + whole["slope"] * np.round(w @ (whole["half"] - (y <= whole["median"])), 11)


def tail_ratio(c, w, whole):
    """Each tail keeps its share of the weight, by taking or giving rows at its cut."""
    y = c["income"]
    if "cuts" not in whole:
        low, high = whole["cuts"] = [plain.quantile(y, w, p) for p in (0.25, 0.75)]
        whole["tails"] = plain.mean(y <= low, w), plain.mean(y > high, w)
    top, bottom = (
        w @ (inside * y) + cut * (tail * w.sum() - w @ inside)
        for inside, cut, tail in zip(
            (y > whole["cuts"][1], y <= whole["cuts"][0]), whole["cuts"][::-1], whole["tails"][::-1], strict=True
        )
    )
    return top / bottom


ORDERED = {
    "median": statistic(sv.median("y"), ("y",), share_below_quantiles("y", [0.5])),
    "quantiles": statistic(sv.quantile("income", [0.3, 0.8]), ("income",), share_below_quantiles("income", [0.3, 0.8])),
    "tied quantiles": statistic(
        sv.quantile("rounded", [0.25, 0.6]), ("rounded",), share_below_quantiles("rounded", [0.25, 0.6])
    ),
    "poverty rate": statistic(sv.poverty_rate("income"), ("income",), poverty(0.6), scale="logit", across_groups=True),
    "poverty rate at 75%": statistic(
        sv.poverty_rate("income", 0.75), ("income",), poverty(0.75), scale="logit", across_groups=True
    ),
    "poverty gap": statistic(sv.poverty_gap("income"), ("income",), poverty_gap, across_groups=True),
    "share ratio": statistic(sv.quantile_share_ratio("income", 0.25), ("income",), tail_ratio),
}
ORDERED["standardized median"] = standardized(ORDERED["median"])
# The expected information is not the derivative, so these two are drawn for bias reduction alone.
BY_EXPECTED_INFORMATION = {
    "expected probit": model(lambda d: d.glm("b ~ x", family="binomial", link="probit"), *MODELS["probit"][1:]),
    "expected nonlinear": model(
        lambda d: d.nonlinear("m ~ exp(a + s * x)", start={"a": 0.7, "s": 0.3}), *MODELS["nonlinear"][1:]
    ),
}


def mixed(family, response, package, oracle, scaling="size", given=True, columns=(), **more):
    """`oracle` gets the coefficients, the function that gives scores, the rows and their weights."""

    def fitted(d):
        d = d.with_columns(**{name: sv.sql(text) for name, text in two_levels.COLUMNS.items()})
        options = {"cluster_weights": "cluster_weight" if given else None, "information": "observed"}
        return package(d.mixed(f"clustered_{response} ~ x + (1 | psu)", family=family, scaling=scaling, **options))

    def values(c, w, whole):
        return np.ravel(oracle(*two_levels.fit(family, response, c, w, whole, scaling, given), c, w))

    return Call((response, "x", *columns), values, fitted, needs_psus=True, **more)


TWO_LEVELS = {
    "mixed linear": mixed("gaussian", "y", tabled(lambda fit: fit.tidy()), lambda theta, *_: theta[:2], centred=True),
    "mixed variances": mixed(
        "gaussian",
        "y",
        tabled(lambda fit: fit.variances()),
        lambda theta, *_: np.exp(2 * theta[2:]),
        "effective",
        given=False,
        scale="log",
    ),
    "mixed score test": mixed(
        "binomial",
        "b",
        tested(lambda fit: fit.score_test("z")),
        lambda theta, score, *_: score(np.insert(theta, 2, 0), "xz")[2],
        "none",
        columns=("z",),
        grows=True,
        beside=("b", "x"),
        under_null=True,
    ),
    "mixed margins": mixed(
        "poisson",
        "m",
        jointly(lambda fit: fit.margins({})),
        lambda theta, _, c, w: plain.mean(np.exp(theta[0] + theta[1] * c["x"] + np.exp(2 * theta[2]) / 2), w),
        "none",
        centred=True,
        least_df=True,
    ),
}
EVERY_CALL = CALLS | LINEARIZED_ONLY | ORDERED | BY_EXPECTED_INFORMATION | TWO_LEVELS


# For Bell and McCaffrey's variance, a call is a regression. Each of these takes the rows, their weights and `whole`,
# and gives the gradient of the mean, each response's residuals, the working variance and the contrasts to report.


def of_means(outcomes):
    def regression(c, w, whole):
        y = np.column_stack(outcomes(c, whole)) * 1.0
        return plain.matrix(c), y - plain.mean(y, w), 1 + 0 * w, np.eye(1)

    return regression


def of_smooth(name):
    """A smooth function of means counts as the mean of its influence values."""

    def regression(c, w, whole):
        influence = derivatives(np.arange(len(w)), lambda copies: EVERY_CALL[name].oracle(c, copies * w, whole))
        return plain.matrix(c), influence * (w.sum() / w)[:, None], 1 + 0 * w, np.eye(1)

    return regression


def of_ratio(c, w, whole):
    return c["size"][:, None], (c["y"] - whole["estimate"] * c["size"])[:, None], c["size"], np.eye(1)


def of_rate(c, w, whole):
    return c["size"][:, None], (100 * c["m"] - whole["estimate"] * c["size"])[:, None], c["size"], np.eye(1)


def of_fit(scores, response, names, inverse_link, variance, contrasts):
    def regression(c, w, whole):
        x = plain.matrix(c, *names)
        eta = x @ plain.fit(scores, x, c[response], w, np.full(x.shape[1], 0.3))
        mean, slope = inverse_link(eta), (inverse_link(eta + 1e-5) - inverse_link(eta - 1e-5)) / 2e-5
        if variance(mean).min() < 1e-9:
            plain.undecided()  # The fit is near separation.
        return x * slope[:, None], (c[response] - mean)[:, None], variance(mean), np.array(contrasts)

    return regression


def binary(p):
    return p * (1 - p)


REGRESSIONS = {
    "mean": of_means(lambda c, _: [c["y"]]),
    "proportion": of_means(lambda c, _: [c["o"] == level for level in range(3)]),
    "contrast": of_means(lambda c, _: [c["size"] - 2 * c["a"]]),
    **{
        name: of_smooth(name)
        for name in (
            "variance",
            "std",
            "geometric mean",
            "correlation",
            "transform",
            "crosstab",
            "entropy",
            "theil",
            "atkinson",
        )
    },
    "poverty gap at a line": of_means(lambda c, _: [(1 - c["size"] / 2.9).clip(0) ** 2]),
    "ratio": of_ratio,
    "rate": of_rate,
    **{
        name: of_means(lambda c, whole, column=column: [c[column] <= cut for cut in whole["quantiles"]])
        for name, column in {"median": "y", "quantiles": "income", "tied quantiles": "rounded"}.items()
    },
    "t test": of_fit(plain.linear, "y", "b", np.array, np.ones_like, [[0, 1]]),
    "linear": of_fit(plain.linear, "y", "x", np.array, np.ones_like, np.eye(2)),
    "logistic": of_fit(plain.logistic, "b", "x", special.expit, binary, np.eye(2)),
    "expected probit": of_fit(plain.probit, "b", "x", special.ndtr, binary, np.eye(2)),
    "poisson": of_fit(plain.poisson, "m", "x", np.exp, np.array, np.eye(2)),
    "expected nonlinear": of_fit(plain.exponential_mean, "m", "x", np.exp, np.ones_like, np.eye(2)),
    "wald test": of_fit(plain.logistic, "b", "xz", special.expit, binary, np.eye(3)[1:]),
    "prediction": of_fit(plain.poisson, "m", "x", np.exp, np.array, [[1, -1], [1, 2]]),
    "curve": lambda c, w, whole: of_fit(
        plain.poisson, "m", ("x", "square"), np.exp, np.array, [[0, -1, 1], [0, 0.5, 0.25]]
    )(c | {"square": c["x"] ** 2}, w, whole),
}
