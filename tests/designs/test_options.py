"""Every option, and every part of a design, is honoured by every method, or is refused or warned of by name."""

import datetime
import functools
import inspect
import re
import typing
import warnings

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy import stats

import svypolars as sv
from tests.samples import ROOT, close, clustered, design, same, with_replicates

DATA = with_replicates(clustered()).with_columns(pl.col("m").clip(0, 3))
OWNERS = [
    sv.Design,
    sv.Estimates,
    sv.HypothesisTest,
    sv.GlmFit,
    sv.CoxFit,
    sv.OrdinalFit,
    sv.MultinomialFit,
    sv.NonlinearFit,
    sv.Subgroups,
    sv.WeightedFit,
    sv.MixedFit,
    sv.AreaFit,
    sv.GroupedFit,
    sv.GroupedTest,
    sv.Statistic,
    sv.Labels,
    sv.CrossTab,
    sv.SummaryTable,
    sv.RegressionTable,
    sv.Banner,
    sv.EstimateTable,
    sv.WeightingReport,
]
CALLS = {
    function.__qualname__: function
    for owner in (sv, *OWNERS)
    for name, function in inspect.getmembers(owner, inspect.isfunction)
    if name[0] != "_" and (owner is not sv.Statistic or name == "alias")
}


def example_of(function):
    return inspect.getdoc(function).partition("Example:\n")[2].strip()


def run(code, d=None, **names):
    return eval(code, {"sv": sv, "pl": pl, "duckdb": duckdb, "data": DATA, "d": d or design(DATA)} | names)


def closed_options(function):
    """The arguments that take a flag, or one of some words."""
    for name, hint in typing.get_type_hints(function).items():
        kinds = typing.get_args(hint) if typing.get_origin(hint) is typing.Union else [hint]
        if (
            name != "return"
            and any(kind is bool or typing.get_origin(kind) is typing.Literal for kind in kinds)
            and str not in kinds
        ):
            yield name


@pytest.mark.parametrize("name", CALLS)
def test_help_explains_every_argument_and_its_example_runs(name, monkeypatch, tmp_path, request):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    arguments = set(inspect.signature(CALLS[name]).parameters) - {"self"}
    assert set(re.findall(r"^    (\w+): ", inspect.getdoc(CALLS[name]), re.MULTILINE)) >= arguments
    if server := name == "database" and request.getfixturevalue("server"):
        server.store(DATA, "people")
    for code in example_of(CALLS[name]).split("\n" if name == "load" else "\n\n"):
        run(code.strip(), uri=server and server.uri())


@pytest.mark.parametrize(
    ("name", "option"), [(name, option) for name, call in CALLS.items() for option in closed_options(call)]
)
def test_an_unknown_value_is_an_error(name, option, monkeypatch):
    monkeypatch.chdir(ROOT)
    function, owner = CALLS[name], name.rpartition(".")[0]

    def spoiled(*values, **named):
        bound = inspect.signature(function).bind(*values, **named)
        bound.arguments[option] = "no"
        return function(*bound.args, **bound.kwargs)

    (home,) = {kind for each in OWNERS for kind in each.__mro__ if kind.__name__ == owner} or [sv]
    monkeypatch.setattr(home, function.__name__, spoiled)
    with pytest.raises(sv.SurveyError, match="'no'|not str|joint needs inclusion"):
        run(example_of(function))


def errors(result):
    """All that a result says, as text with six digits."""
    table = result if isinstance(result, pl.DataFrame) else result.tidy()
    return table.select(pl.selectors.float().round_sig_figs(6)).rows()


METHODS = {
    name: example_of(function)
    for name, function in CALLS.items()
    if example_of(function).startswith("d.")
    and name.partition(".")[0]
    in (
        "Estimation",
        "Fitting",
        "Design",
        "Regression",
        "Fit",
        "ParametricFit",
        "GlmFit",
        "CoxFit",
        "Averaging",
        "Reporting",
        "LinkedFit",
        "Tabulation",
        "Publishing",
        "Testing",
    )
    and name.partition(".")[2]
    not in ("frame", "explain", "describe", "group_by", "rollup", "cube", "grouping_sets", "qcut", "with_labels")
    # These give no standard errors.
    and name not in ("Reporting.measures", "Reporting.vif", "Reporting.knots", "Design.save", "Design.weighting_report")
} | {"semiparametric": 'd.semiparametric("b ~ x", selection=sv.ByAnyCase())'}
ROWS = DATA.with_columns(
    e=pl.int_range(pl.len()) % 4, p=0.2 + 0.4 * pl.col("c"), certain=pl.when(pl.col("h") < 2).then(2).otherwise(9)
)
PARTS = {
    "weights": lambda: design(ROWS, weights="r1"),
    "strata": lambda: design(ROWS.with_columns(c=2 * pl.col("h") + pl.col("c")), strata=None),
    "psu": lambda: design(ROWS, psu=None),
    "population": lambda: design(ROWS, population=3),
    "inclusion": lambda: design(ROWS, inclusion="p"),
    "df": lambda: design(ROWS, df=4),
    "filter": lambda: design(ROWS).filter(pl.col("v") > -1),
    "adjustment": lambda: design(ROWS).poststratify("k", {1: 1000, 2: 5000}),
    "replicates": lambda: design(ROWS).to_replicates("bootstrap", count=20, seed=1),
    "standard": lambda: design(ROWS).standardize("e", {0: 1, 1: 1, 2: 1, 3: 9}),
    "pooled strata": lambda: design(ROWS).pool_strata([0, 1, 2]),
}
PLAIN = functools.partial(design, ROWS)
PAIRS = {
    **{name: (part, PLAIN) for name, part in PARTS.items()},
    "groups": (lambda: design(ROWS).group_by(early=pl.col("h") < 5), PLAIN),
    "later stages": (
        lambda: design(ROWS, psu=["c", "e"], population=[3, 5]).with_variance("design"),
        lambda: design(ROWS, population=3).with_variance("design"),
    ),
    "variance": (lambda: design(ROWS, population=3).with_variance("with_replacement"), PARTS["population"]),
    "lonely PSUs": (lambda: design(ROWS[20:], lonely_psu="average"), lambda: design(ROWS[20:], lonely_psu="certainty")),
}
# A comparison of every kind of variance has no use for the choice of one, and `glance` has no variance. The other
# examples set their own groups, within which the post-strata are constant. A standard keeps each group's size.
NO_BEARING = {
    *(
        (part, "Fit.glance")
        for part in ("population", "inclusion", "replicates", "later stages", "variance", "lonely PSUs")
    ),
    ("adjustment", "Estimation.estimate"),
    ("standard", "Estimation.count"),
    ("variance", "Design.compare_variances"),
    *((part, "Design.effective_df") for part in ("variance", "groups")),
    *(("groups", f"Estimation.{name}") for name in ("agg", "estimate", "count", "survival")),
}


@functools.cache
def plain_errors(name, make):
    return errors(run(METHODS[name], make()))


@pytest.mark.sampled
@pytest.mark.parametrize("third", range(3))
@pytest.mark.parametrize("part", PAIRS)
def test_no_method_ignores_a_part_of_the_design_in_silence(part, third):
    ignored, changed = [], PAIRS[part][0]()
    for name in [*METHODS][third::3]:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                given = errors(run(METHODS[name], changed))
            except (sv.SurveyError, sv.SurveyWarning):
                continue
        if (part, name) not in NO_BEARING and given == plain_errors(name, PAIRS[part][1]):
            ignored.append(name)
    assert not ignored


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.group_by("g").poststratify("k", {1: 5, 2: 5}), "groups 'g' play no part in post-strat"),
        (lambda d: d.group_by("g").trim(upper=20), "groups 'g' play no part in trimming"),
        (lambda d: d.group_by("g").describe(), "groups play no part"),
        (lambda d: d.goodness_of_fit_test("g", [0.5, 0.3, 0.2]), r"g\[a\] = 0.5, g\[b\] = 0.3"),
        (
            lambda _: sv.replicate_design(DATA, weights="w", replicates="^r.$", method="fay", rho=0.5, scale=1),
            "rho plays no",
        ),
    ],
)
def test_what_plays_no_part_is_named(call, message):
    with pytest.warns(sv.SurveyWarning, match=message):
        call(design(DATA))


def test_scaled_weights_have_only_the_design_effect_with_replacement(on, people):
    scaled = people.with_columns(pl.col("w") / pl.mean("w") * (1 + 0.5 * (pl.col("k") - 1.5)) * 1.0001)
    with pytest.warns(sv.SurveyWarning, match="with_replacement"):
        assert design(on(scaled)).group_by("k").mean("y", deff=True)["deff"].to_list() == [None, None]
    for word in ("with_replacement", "replace"):
        same(design(on(scaled)).group_by("k").mean("y", deff=word), design(people).group_by("k").mean("y", deff=word))


def test_infinite_degrees_of_freedom_give_the_normal_and_chi_square(people):
    d = design(people, df=np.inf)
    row, table = d.mean("y").row(0, named=True), d.glm("y ~ x").score_test("z + v").tidy()
    close((row["conf_high"] - row["estimate"]) / row["std_error"], stats.norm.ppf(0.975))
    p = dict(table.select("method", "p_value").rows())
    close([p["f"], p["rao_scott_f"], p["rao_scott_adjusted"]], [p["chisq"], p["rao_scott_2"], p["rao_scott_2"]])


@pytest.mark.parametrize(
    ("kind", "unit"), [(pl.Date, 1), (pl.Datetime("us"), 86_400), (pl.Datetime("us", "UTC"), 86_400)], ids=str
)
def test_a_date_can_be_a_filter_and_a_trend(on, people, kind, unit):
    rows = people.with_columns(day=(pl.col("m") + 18_000).cast(pl.Int32).cast(pl.Date).cast(kind))
    d, fit = design(on(rows)), design(people).glm("y ~ m")
    same(d.filter(day=rows["day"][0]).mean("y"), design(people).filter(m=people["m"][0]).mean("y"))
    close(d.glm("y ~ day").coef[1] * unit, fit.coef[1], 1e-7)
    same(d.glm("y ~ day").predict(rows.head(3)), fit.predict(people.head(3)), 1e-7)
    with pytest.raises(sv.SurveyError, match="cannot be"):
        d.filter(m=datetime.date(2020, 1, 1))


def test_a_grouped_design_declares_what_its_models_return(people):
    grouped = design(people).group_by("g").filter(k=1)
    assert isinstance(grouped, sv.GroupedDesign)
    assert inspect.signature(grouped.ordinal).return_annotation == sv.GroupedFit[sv.OrdinalFit]
    assert type(grouped.group_by()) is sv.Design


def test_a_statistic_can_be_named_by_its_kind(people):
    same(design(people).agg(sv.Statistic("ratio", ("y",), ("m",))), design(people).ratio("y", "m"))
