"""How often a pair of a banner's columns gets a letter when they do not differ.

python -m tests.studies.letters [--runs 30]
"""

import argparse

import numpy as np
import polars as pl

import svypolars as sv
from tests.samples import design

STRATA, SIZE, QUESTIONS = 50, 30, 50
BANNERS = {"within PSUs": "within", "mostly by PSU": "mostly", "whole PSUs": "whole"}


def sample(seed):
    """100 PSUs. A tenth of each answer's variance is its PSU's, and none is due to any banner variable."""
    rng, unit = np.random.default_rng(seed), np.arange(2 * STRATA * SIZE) // SIZE
    whole, within = rng.integers(0, 3, 2 * STRATA)[unit], rng.integers(0, 3, len(unit))
    latent = rng.normal(0, 1 / 3, (QUESTIONS, 2 * STRATA))[:, unit] + rng.normal(size=(QUESTIONS, len(unit)))
    return pl.DataFrame(
        {
            "h": unit // 2,
            "c": unit % 2,
            "w": rng.lognormal(0, 0.4, len(unit)),
            "within": within,
            "mostly": np.where(rng.random(len(unit)) < 0.7, whole, within),
            "whole": whole,
            **{f"q{j}": np.digitize(values, [-1.2, -0.4, 0.4, 1.2]) for j, values in enumerate(latent)},
        }
    )


def rates(runs, make=design):
    """By banner variable, the letters for each pair of columns in each row. Three columns make three pairs."""
    question = sv.question("^q.*$", mean=True)
    tables = (make(sample(seed)).banner(question, by=[*BANNERS.values()]).tidy() for seed in range(runs))
    counts = pl.concat(tables).drop_nulls("banner").group_by("banner").agg(pl.col("letters").str.len_chars().mean())
    return dict(counts.iter_rows())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    runs = parser.parse_args().runs
    with_design, without = rates(runs), rates(runs, lambda rows: sv.design(rows, weights="w"))
    print("| The groups lie | With the design | With the weights alone |\n|---|---|---|")
    for title, name in BANNERS.items():
        print(f"| {title} | {with_design[name]:.1%} | {without[name]:.1%} |")


if __name__ == "__main__":
    main()
