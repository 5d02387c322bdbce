"""Seeded random pipelines: a sample, up to three adjustments with filters between them, a variance and a call."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from tests.oracles import chain, variances
from tests.oracles.calls import BIAS_REDUCED, CALLS, EVERY_CALL, LINEARIZED_ONLY, ORDERED

SUPERPOPULATION = ("superpopulation", "superpopulation_approx", "scott_wild")
GENERATED = ("jackknife", "brr", "fay", "bootstrap")
FEATURES = ("ordered", "imputations", "phases", "bias reduction")
"""A pipeline that is drawn for one of these has it, and may have the others too."""


@dataclass
class Pipeline:
    rows: dict
    arguments: dict
    plan: variances.Plan
    steps: list
    variance: str
    center: str
    by: str | None
    call: str
    imputations: list = field(default_factory=list)
    """For each imputation, the columns that it replaces."""
    stacked: bool = False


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
    return rows | {"w": rng.uniform(5, 25, n) * (rng.random(n) >= pick(rng, 0, 0.1))}


def draw_design(rng, rows, sizes, variance, phases=False):
    """The package's arguments, and the same as a plan."""
    h, psu, n = rows["h"], rows["psu"], len(rows["h"])
    policy = pick(rng, "fail", "certainty", "average", *["adjust"] * (variance not in ("brr", "fay", "bootstrap")))
    shape = pick(rng, "clusters", "clusters", "two stages", "unequal", *["rows"] * (variance not in ("brr", "fay")))
    # A second phase has no textbook rule for lonely PSUs, and its replicates need a first phase with replacement.
    policy, with_replacement = "certainty" if phases else policy, phases and variance in GENERATED
    if (with_replacement and shape != "rows") or (variance == "bias_reduced" and shape == "two stages"):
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


def draw_steps(rng, rows, variance, phases):
    steps, flags = [], iter(f"flag{place}" for place in range(7))
    count = rng.integers(0, 4) + 1
    count, phase_place = (min(count, 3), rng.integers(min(count, 3))) if phases else (count, None)
    for number in range(count):
        if rng.random() < 0.45:
            steps.append(chain.Filter(pick(rng, next(flags), "some_strata", "some_psus")))
        if number == phase_place:
            steps += draw_second_phase(rng)
        if number < count - 1 and variance != "bias_reduced":
            w = chain.run(steps, rows, np.ones(len(rows["w"])), rows["w"]).weight
            steps.append(draw_step(rng, rows, w, next(flags), variance not in SUPERPOPULATION))
    return steps


def draw_imputations(rng, pipeline, read):
    """Two or three, in each of which a fifth of some columns is borrowed from other rows.

    Those are columns that the call has `read`, and at times the groups, a filter or an adjustment's column.
    """
    rows, n = pipeline.rows, len(pipeline.rows["w"])
    names = [*read[: rng.integers(1, 3)]] or ["size", "m"]
    names += [name for name in ("half", "a", "flag0", "flag1") if rng.random() < 0.3]
    holes = {name: rng.random(n) < 0.2 for name in names}
    imputations = [
        {name: np.where(holes[name], rng.permutation(rows[name]), rows[name]) for name in names}
        for _ in range(pick(rng, 2, 3))
    ]
    return replace(pipeline, imputations=imputations, stacked=bool(rng.random() < 0.4))


def draw(seed, feature=None):
    rng = np.random.default_rng([seed, FEATURES.index(feature) + 1] if feature else seed)
    has = {name: bool(feature) and (name == feature or rng.random() < 0.2) for name in FEATURES}
    has["bias reduction"] &= feature != "phases"
    has["phases"] &= not has["bias reduction"]
    linearized = [*["design"] * 5, "with_replacement", pick(rng, *SUPERPOPULATION)]
    variance = pick(rng, *linearized, *["supplied", "jackknife"] * 2, pick(rng, "brr", "fay"), "bootstrap")
    variance = "bias_reduced" if has["bias reduction"] else variance
    sizes = np.full(rng.integers(4, 7), 2) if variance in ("brr", "fay") else rng.integers(2, 5, rng.integers(3, 6))
    sizes[rng.integers(len(sizes))] = pick(rng, 1, 2)
    rows = draw_rows(rng, sizes)
    arguments, plan = draw_design(rng, rows, sizes, variance, has["phases"])
    plan = replace(plan, later_chance=None) if variance in GENERATED else plan  # They resample the first stage alone.
    steps = draw_steps(rng, rows, variance, has["phases"])
    calls = CALLS | (LINEARIZED_ONLY if variance in ("design", "with_replacement") else {})
    calls = ORDERED if has["ordered"] else calls
    if has["bias reduction"]:
        calls = {name: EVERY_CALL[name] for name in BIAS_REDUCED if (name in ORDERED) == has["ordered"]}
    name = pick(rng, *(name for name, call in calls.items() if call.centred or variance not in SUPERPOPULATION))
    if not has["ordered"]:
        totals = ["total", "count"] * (variance not in (*SUPERPOPULATION, "bias_reduced"))
        name = pick(rng, name, name, pick(rng, "mean", "proportion", *totals))
    by = pick(rng, None, "half", "region") if calls[name].by_group else None
    center = pick(rng, "estimate", "estimate", "replicate_mean")
    pipeline = Pipeline(rows, arguments, plan, steps, variance, center, by, name)
    return draw_imputations(rng, pipeline, calls[name].columns) if has["imputations"] else pipeline
