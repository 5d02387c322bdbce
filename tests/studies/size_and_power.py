"""Size and power of every procedure for the score, Wald, means and weights tests.

python -m tests.studies.size_and_power [--scale 0.05] [--folder docs]

Simulates the settings that the folder's counts lack (all of them, in a new folder), draws the chart and prints the
tables of docs/choosing-a-test.md.
"""

import argparse
import collections
import itertools
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from scipy import special

import svypolars as sv
from tests.studies import recommendation
from tests.studies.running import DOCS, in_parallel

ROWS = 1_920
DEGREES, TERMS = (8, 16, 32, 64), (2, 5, 10, 25)
RATES = {"common": 0.4, "rare": 0.05}
QUICK = ["chisq", "f", "naive", "rao_scott_1", "rao_scott_2", "rao_scott_f", "rao_scott_adjusted", "mixture"]
QUICK += ["bonferroni"]
FAY = ["fay_1", "fay_2", "fay_3"]
# Runs in each cell: of the score test, of the other tests, and of Fay's procedures, which refit 4 × (f + 4) times.
RUNS = {"null": (2_000, 300, 40), "sparse": (200, 60, 10), "spread": (200, 60, 10)}
COUNTS = {"test": str, "f": int, "q": int, "effects": str, "outcome": str, "alternative": str, "method": str}
COUNTS |= {"runs": int, "answered": int, "rejected": int}


def clustering(effects):
    """Each candidate's share of variance between PSUs."""
    return np.full(25, 0.3) if effects == "equal" else np.resize([0.05, 0.8, 0.3, 0.0, 0.15], 25)


def signal(alternative, q):
    """Each candidate's effect in rough standard errors, for middling power."""
    effect = np.zeros(25)
    if alternative != "null":
        count = 1 if alternative == "sparse" else q
        effect[:count] = np.sqrt((7 + 0.6 * q) / count)
    return effect


def sample(rng, f, effects, outcome, effect):
    """Two PSUs in each of f strata. `b` and `m1`... are the responses of the regression and means tests, and `v`
    that of the weights test, in which slopes vary with the weight."""
    size, rate, share = ROWS // (2 * f), RATES[outcome], clustering(effects)
    psu = np.arange(ROWS) // size
    between, within = rng.normal(size=(25, 2 * f))[:, psu], rng.normal(size=(25, ROWS))
    x = np.sqrt(share)[:, None] * between + np.sqrt(1 - share)[:, None] * within
    latent = np.sqrt(share / 8)[:, None] * between + np.sqrt(1 - share / 8)[:, None] * within
    z, level, spread = rng.normal(size=ROWS), rng.normal(size=ROWS), rate * (1 - rate)
    noise = special.logit(rate) + 0.5 * z + rng.normal(0, 0.5, 2 * f)[psu] + rng.logistic(size=ROWS)
    slopes = effect * np.sqrt(1.3 * (1 + (size - 1) * share * spread / 4) / (ROWS * spread))
    shifts = effect * np.sqrt((1.1 * spread + (size - 1) * share / 8 * spread**2 * 3) / ROWS)
    varying = noise + level * (effect[0] + effect[1:] @ x[:24]) * np.sqrt(1.3 / (ROWS * spread))
    columns = {"stratum": psu // 2, "psu": psu % 2, "w": np.exp(0.3 * level), "z": z}
    columns |= {"b": noise + slopes @ x > 0, "v": varying if outcome == "common" else varying > 0}
    columns |= {f"x{j + 1}": x[j] for j in range(25)}
    columns |= {f"m{j + 1}": (latent[j] < special.ndtri(rate + shifts[j])) * 1.0 for j in range(25)}
    return sv.design(pl.DataFrame(columns), weights="w", strata="stratum", psu="psu")


def tests_of(design, null, q, outcome):
    names = [f"x{j + 1}" for j in range(q)]
    family = "gaussian" if outcome == "common" else "binomial"
    return {
        "score": lambda: null.score_test(names),
        "wald": lambda: design.glm(f"b ~ z + {' + '.join(names)}", family="binomial").wald_test(names),
        "means": lambda: design.means_test({f"m{j + 1}": RATES[outcome] for j in range(q)}),
        "weights": lambda: design.weights_test(f"v ~ {' + '.join(names[:-1])}", family=family),
    }


def run_setting(task):
    """Under the null one sample serves every q; an alternative's effects depend on q."""
    seed, scale, f, effects, outcome, alternative = task
    warnings.simplefilter("ignore", sv.SurveyWarning)
    rng = np.random.default_rng(seed)
    score_runs, other_runs, fay_runs = (max(1, round(runs * scale)) for runs in RUNS[alternative])
    counts = collections.defaultdict(lambda: np.zeros(3, dtype=int))
    for run, qs in itertools.product(range(score_runs), [TERMS] if alternative == "null" else zip(TERMS)):
        design = sample(rng, f, effects, outcome, signal(alternative, qs[0]))
        null = design.glm("b ~ z", family="binomial")
        methods = QUICK + FAY * (run < fay_runs)
        for q in qs:
            for name, test in itertools.islice(
                tests_of(design, null, q, outcome).items(), 4 if run < other_runs else 1
            ):
                try:
                    p_values = test().tidy(methods)["p_value"]
                except sv.SurveyError:
                    p_values = [None] * len(methods)
                for method, p in zip(methods, p_values, strict=True):
                    counts[name, q, method] += (1, p is not None, p is not None and p < 0.05)
    return [
        (name, f, q, effects, outcome, alternative, method, *values.tolist())
        for (name, q, method), values in counts.items()
    ]


def simulate(scale, path):
    """Adds to the file each setting that it lacks, so a stopped study goes on where it was."""
    counts = pl.read_csv(path) if path.exists() else pl.DataFrame(schema=COUNTS)
    done = set(counts.select("f", "effects", "outcome", "alternative").rows())
    settings = itertools.product(RUNS, DEGREES, ("equal", "unequal"), RATES)
    tasks = [(seed, scale, f, effects, outcome, kind) for seed, (kind, f, effects, outcome) in enumerate(settings)]
    for rows in in_parallel(run_setting, [task for task in tasks if task[2:] not in done]):
        counts = pl.concat([counts, pl.DataFrame(rows, schema=COUNTS, orient="row")])
        counts.write_csv(path)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    args.folder.mkdir(exist_ok=True)
    counts = simulate(args.scale, args.folder / "size-and-power.csv")
    recommendation.chart(counts).save(args.folder / "size-and-power.png", scale_factor=1.5)
    print(
        recommendation.tables(counts),
        "The recommended procedures miss:",
        recommendation.missed_cells(counts),
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
