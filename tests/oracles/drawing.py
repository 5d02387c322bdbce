"""Seeded random pipelines: a sample, up to three adjustments with filters between them, a variance and a call."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from tests.oracles import chain, variances, weighting
from tests.oracles.calls import BY_EXPECTED_INFORMATION, CALLS, LINEARIZED_ONLY, ORDERED, REGRESSIONS, TWO_LEVELS
from tests.oracles.estimates import undecided
from tests.oracles.groups import Combination, Cut, Grouping

SUPERPOPULATION = ("superpopulation", "superpopulation_approx", "scott_wild")
GENERATED = ("jackknife", "brr", "fay", "bootstrap")
FEATURES = ("ordered", "imputations", "phases", "bias reduction", "subtotals", "combinations")
WEIGHTING, CYCLES = "weighting", "cycles"
"""Features that others do not draw by chance: the steps of `tests.oracles.weighting`; and `combine`, with trends."""
"""A pipeline that is drawn for one of these has it, and may have the others too."""


@dataclass
class Pipeline:
    rows: dict
    arguments: dict
    plan: variances.Plan
    steps: list
    variance: str
    center: str
    grouping: Grouping
    call: str
    cut: Cut | None = None
    combination: Combination | None = None
    imputations: list = field(default_factory=list)
    """For each imputation, the columns that it replaces."""
    stacked: bool = False
    in_cycles: bool = False
    """Whether the odd and the even strata are declared apart, and then combined."""

    @property
    def by_leverages(self):
        """Whether the variance is Bell and McCaffrey's."""
        return self.variance == "bias_reduced" and self.call in REGRESSIONS and is_unadjusted(self.plan, self.steps)


def is_unadjusted(plan, steps):
    return plan.later_chance is None and all(isinstance(step, chain.Filter) for step in steps)


def pick(rng, *options):
    return options[rng.integers(len(options))]


def draw_rows(rng, sizes):
    psu = np.repeat(np.arange(sizes.sum()), rng.integers(7, 12, sizes.sum()))
    n, h = len(psu), np.repeat(np.arange(len(sizes)), sizes)[psu]
    x, z, other = rng.normal(size=(3, n))
    rows = {"h": h, "c": psu - (np.cumsum(sizes) - sizes)[h], "psu": psu, "x": x, "z": z, "other": other}
    rows |= {
        "y": 2 + x + rng.normal(size=n) + rng.normal(0, 0.5, sizes.sum())[psu],
        "m": rng.poisson(np.exp(0.7 + 0.3 * x)),
    }
    rows |= {
        "b": rng.random(n) < special.expit(0.5 * x),
        "o": np.searchsorted([-0.7, 0.7], 0.5 * x + rng.logistic(size=n)),
    }
    rows = {name: values * 1.0 if name in "mbo" else values for name, values in rows.items()}
    for name in ("y", "b", "o", "x", "z", "other"):
        rows[name][rng.random(n) < pick(rng, 0, 0, 0.08)] = np.nan
    rows["other"][h == 0] = pick(rng, np.nan, 1.0)
    rows |= {
        "size": rng.uniform(1, 3, n),
        "a": rng.normal(size=n),
        "g": rng.integers(0, 3, n),
        "k": rng.integers(0, 2, n),
    }
    rows |= {f"flag{place}": rng.random(n) < 0.87 for place in range(7)}
    rows |= {"some_strata": h != rng.integers(len(sizes)), "some_psus": (rng.random(sizes.sum()) < 0.85)[psu]}
    rows |= {"half": rng.integers(0, 2, n), "region": h % 2, "e": rng.integers(0, 3, n)}
    rows["e"][psu == 0] = pick(rng, 0, rows["e"][psu == 0])
    # A generator of their own leaves the other columns of a seed as they are without these.
    lives = np.random.default_rng(n)
    rows["time"] = lives.integers(1, 8, n) + 0.5 * (lives.random(n) < 0.2) * (rows["b"] != 1)
    rows["entry"] = np.floor(rows["time"] * lives.uniform(0, 0.9, n)) * (lives.random(n) < 0.4)
    rows["income"] = np.exp(0.6 * rows["y"])
    rows["rounded"] = np.round(rows["income"], 1)
    rows["chance"] = lives.uniform(0.5, 0.9, n)
    rows["chosen"] = lives.random(n) < rows["chance"]
    rows["visits"] = lives.poisson(lives.gamma(1.0, 4.0, n) * np.exp(0.3 * np.nan_to_num(x))) * 1.0
    return rows | {"w": rng.uniform(5, 25, n) * (rng.random(n) >= pick(rng, 0, 0.1))}


def draw_design(rng, rows, sizes, variance, phases=False):
    """The package's arguments, and the same as a plan."""
    h, psu, n = rows["h"], rows["psu"], len(rows["h"])
    policy = pick(rng, "fail", "certainty", "average", *["adjust"] * (variance not in ("brr", "fay", "bootstrap")))
    shape = pick(rng, "clusters", "clusters", "two stages", "unequal", *["rows"] * (variance not in ("brr", "fay")))
    # A second phase has no textbook rule for lonely PSUs, and its replicates need a first phase with replacement.
    policy, with_replacement = "certainty" if phases else policy, phases and variance in GENERATED
    if with_replacement and shape != "rows":
        shape = "clusters"
    if variance == "supplied":
        for number in range(10):
            own = np.where(rows["w"] > 0, rows["w"], pick(rng, 0.0, 10.0) * (rng.random(n) < 0.5))
            rows[f"r{number}"] = own * rng.choice([-0.05, 0, 0.5, 1, 1.5, 2], n, p=[0.02, 0.08, 0.3, 0.3, 0.2, 0.1])
        everyone = np.arange(n)
        plan = variances.Plan(0 * h, everyone, everyone, 0.0 * h, None, h < 0, False, "certainty")
        return {"replicates": [f"r{number}" for number in range(10)], "method": "sdr"}, plan
    arguments, unit, later = {"strata": "h", "psu": "c", "lonely_psu": policy}, psu, None
    if shape == "rows":
        arguments["psu"], psu = None, np.arange(n)
        unit, sizes = psu, np.bincount(h)
    chance, stratum = np.zeros(n), h
    if shape == "unequal":
        certain = (rng.random(psu.max() + 1) < 0.15) & (variance not in ("brr", "fay"))
        rows["p"] = chance = np.where(certain, 1, rng.uniform(0.1, 0.6, len(certain)))[psu]
        arguments["inclusion"], stratum = "p", 2 * h + (chance == 1)
    elif shape == "two stages" or variance in SUPERPOPULATION or (rng.random() < 0.5 and not with_replacement):
        rows["N"] = (sizes + rng.integers(1, 9, len(sizes)) * (rng.random(len(sizes)) < 0.85))[h]
        arguments["population"], chance = "N", sizes[h] / rows["N"]
    if shape == "two stages":
        unit, rows["N2"] = 3 * psu + rows["e"], 3 + psu % 3
        later = np.array([len(np.unique(unit[psu == own])) for own in psu]) / rows["N2"]
        arguments |= {"psu": ["c", "e"], "population": ["N", "N2"]}
    apart = (chance == 1) & (shape == "unequal")
    return arguments, variances.Plan(stratum, psu, unit, chance, later, apart, shape != "rows", policy)


def draw_step(rng, rows, w, flag, known):
    """An adjustment whose totals lie near those of the weights `w`."""
    kind = pick(rng, "nonresponse", "trim", *["poststratify", "rake", "calibrate", "calibrate"] * known)
    if kind == "nonresponse":
        return chain.Nonresponse(flag, pick(rng, None, "g", "k"))
    if kind == "trim":
        low, high = np.quantile(w[w != 0], [0.1, 0.85]) * [0.997, 1.003]
        return chain.Trim(pick(rng, low, -np.inf), high * 1.1, bool(rng.random() < 0.7))
    tilted = w * rng.uniform(0.8, 1.25, 3)[rows["g"]] * rng.uniform(0.85, 1.2, 2)[rows["k"]]
    if kind != "calibrate":
        names = ["g", "k"] if kind == "rake" else [pick(rng, "g", "k")]
        return chain.Rake({name: dict(enumerate(np.bincount(rows[name], tilted))) for name in names})
    method, bounds = pick(
        rng, ("linear", None), ("raking", None), ("logit", (0.3, 3)), ("raking", (0.5, 1.8)), ("linear", (0, 4))
    )
    tilted = tilted * np.exp(pick(rng, 0.1, 0.1, 0.6 if method == "linear" else 0.2) * rows["a"])
    return chain.Calibrate("a", np.array([tilted.sum(), tilted @ rows["a"]]), method, bounds)


def draw_second_phase(rng):
    strata = pick(rng, (), ("g",), ("k",), ("k", "half"), None)
    calibration = chain.Calibrate("a", None, *pick(rng, ("linear", None), ("raking", None)))
    return [chain.SecondPhase("chosen", strata, "chance"), *[calibration] * (rng.random() < 0.4)]


def draw_steps(rng, rows, variance, phases, modelled):
    steps, flags = [], iter(f"flag{place}" for place in range(7))
    count, adjusts = (
        max(rng.integers(0, 4), modelled) + 1,
        modelled or variance != "bias_reduced" or rng.random() < 0.55,
    )
    count, phase_place = (min(count, 3), rng.integers(min(count, 3))) if phases else (count, None)
    for number in range(count):
        if rng.random() < 0.45:
            steps.append(chain.Filter(pick(rng, next(flags), "some_strata", "some_psus")))
        if number == phase_place:
            steps += draw_second_phase(rng)
        if number < count - 1 and adjusts:
            w = chain.run(steps, rows, np.ones(len(rows["w"])), rows["w"]).weight
            given = rows, w, next(flags), variance not in SUPERPOPULATION
            is_new = modelled and rng.random() < 0.8
            replicated = variance in ("supplied", *GENERATED)
            steps.append(weighting.draw_step(rng, pick, *given, replicated) if is_new else draw_step(rng, *given))
    return steps


def draw_imputations(rng, pipeline, read):
    """Two or three, in each of which a fifth of some columns is borrowed from other rows.

    Those are columns that the call has `read`, and at times the groups, a filter or an adjustment's column. Stacked
    copies may have weights of their own.
    """
    rows, n = pipeline.rows, len(pipeline.rows["w"])
    names = [*read[: rng.integers(1, 3)]] or ["size", "m"]
    names += [name for name in ("half", "a", "flag0", "flag1") if rng.random() < 0.3]
    names += [pipeline.cut.column] if pipeline.cut else []
    holes = {name: rng.random(n) < 0.2 for name in names}
    imputations = [
        {name: np.where(holes[name], rng.permutation(rows[name]), rows[name]) for name in names}
        for _ in range(pick(rng, 2, 3))
    ]
    stacked = bool(rng.random() < 0.5)
    if stacked and rng.random() < 0.6:
        imputations = [columns | {"w": rows["w"] * rng.uniform(0.8, 1.25, n)} for columns in imputations]
    return replace(pipeline, imputations=imputations, stacked=stacked)


def draw_call(rng, has, variance, unadjusted, wanted):
    calls = CALLS | (LINEARIZED_ONLY if variance in ("design", "with_replacement", "bias_reduced") else {})
    calls |= TWO_LEVELS if wanted else {}
    if variance == "bias_reduced" and unadjusted:
        calls |= BY_EXPECTED_INFORMATION
        calls = (
            calls if wanted else pick(rng, calls, {name: call for name, call in calls.items() if name in REGRESSIONS})
        )
    calls = {
        name: call
        for name, call in (ORDERED if has["ordered"] else calls).items()
        if (call.centred or variance not in SUPERPOPULATION) and (call.estimates or not has["combinations"])
    }
    if wanted:
        return (wanted, calls[wanted]) if wanted in calls else undecided()
    name, common = pick(rng, *calls), [name for name in ("mean", "proportion", "total", "count") if name in calls]
    name = pick(rng, name, name, name, pick(rng, name, *common))
    return name, calls[name]


def draw_groups(rng, has, steps, call):
    """The groups, any cut that makes some of them, and any combination. Fits get few groups, which are large."""
    if not call.by_group:
        return Grouping(), None, None
    is_statistic = call.beside == ("other",)
    cut = Cut(rng.integers(len(steps) + 1), pick(rng, "size", "m", "other"), pick(rng, 2, 3, 4) if is_statistic else 2)
    names = ["half", "region", "class", *["class"] * has["combinations"]]
    columns = tuple(dict.fromkeys(pick(rng, *names) for _ in range(pick(rng, 1, 1 + is_statistic))))
    verb = pick(rng, "rollup", "cube", "grouping_sets") if has["subtotals"] else "group_by"
    combination = None
    if has["combinations"]:
        how = pick(rng, "difference", "ratio", "contrast", "transform", *["odds_ratio"] * 4 * (call.scale == "logit"))
        pairs = pick(rng, "reference", "all", "successive", "overall")
        combination = Combination(how, None if how in ("contrast", "transform") else pairs)
        verb = pick(rng, "rollup", "cube") if combination.pairs == "overall" else verb
        verb = "cube" if len(columns) > 1 and verb != "group_by" else verb
    elif not has["subtotals"] and rng.random() < 0.5:
        columns = ()
    return Grouping(verb, columns), cut if "class" in columns else None, combination


def draw(seed, feature=None, wanted=None):
    """A `wanted` call gets no feature but the one named, and is undecided if it does not suit the variance."""
    rng = np.random.default_rng([seed, [*FEATURES, WEIGHTING, CYCLES].index(feature) + 1] if feature else seed)
    has = {name: bool(feature) and (name == feature or rng.random() < 0.2) for name in FEATURES}
    if wanted:
        has = {name: name == feature for name in FEATURES} | {"ordered": wanted in ORDERED}
    if feature == CYCLES:
        has |= {"combinations": rng.random() < 0.6, "subtotals": False}
    linearized = [*["design"] * 5, "with_replacement", pick(rng, *SUPERPOPULATION)]
    variance = pick(rng, *linearized, *["supplied", "jackknife"] * 2, pick(rng, "brr", "fay"), "bootstrap")
    variance = "bias_reduced" if has["bias reduction"] else variance
    sizes = np.full(rng.integers(4, 7), 2) if variance in ("brr", "fay") else rng.integers(2, 5, rng.integers(3, 6))
    sizes[rng.integers(len(sizes))] = pick(rng, 1, 2)
    rows = draw_rows(rng, sizes)
    arguments, plan = draw_design(rng, rows, sizes, variance, has["phases"])
    plan = replace(plan, later_chance=None) if variance in GENERATED else plan  # They resample the first stage alone.
    steps = draw_steps(rng, rows, variance, has["phases"], feature == WEIGHTING)
    name, call = draw_call(rng, has, variance, is_unadjusted(plan, steps), wanted)
    if call.needs_psus and not plan.clustered:
        undecided()
    grouping, cut, combination = draw_groups(rng, has, steps, call)
    center = pick(rng, "estimate", "estimate", "replicate_mean")
    pipeline = Pipeline(rows, arguments, plan, steps, variance, center, grouping, name, cut, combination)
    if feature == CYCLES:
        trend = {"combination": Combination("trend", None), "grouping": Grouping("group_by", grouping.columns)}
        pipeline = replace(pipeline, in_cycles=variance != "supplied", **trend if combination else {})
    return draw_imputations(rng, pipeline, call.columns) if has["imputations"] else pipeline
