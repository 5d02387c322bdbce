"""Many rounds of raking and trimming against one, and capped raking against svy's.

python -m tests.benchmarks.weighting [--rows N] [rounds] [capped]
"""

import argparse

import numpy as np
import polars as pl

import svypolars as sv
from tests.benchmarks.data import DESIGN, FACTORS, agency_survey, median_times
from tests.benchmarks.peers import svy_clustered


def margins_of(frame):
    """Each level's total is up to a fifth from the sample's."""
    margins = {}
    for name, count in FACTORS.items():
        shares = 1 + 0.2 * np.cos(np.arange(count) * 2.4)
        margins[name] = dict(zip(frame[name].unique().sort(), shares / shares.sum() * frame["w"].sum(), strict=True))
    return margins


def after_rounds(frame, margins, count, **changes):
    d = sv.design(frame, **DESIGN | changes)
    for _ in range(count):
        d = d.rake(margins).trim(upper=70)
    return d.mean("x1")


def rounds(frame):
    margins = margins_of(frame)
    for units, changes in (("200 PSUs", {}), ("no PSUs", {"psu": None})):
        works = (
            lambda count=count, changes=changes: after_rounds(frame, margins, count, **changes) for count in (10, 1)
        )
        yield f"ten rounds of raking and trimming and a mean, {units}", "one round", *median_times(*works, repeats=3)


def capped(frame):
    """svy only checks its `bounds`, and caps the weights themselves, by trimming between rounds."""
    import svy

    margins = margins_of(frame)

    def ours(bounds):
        return sv.design(frame, **DESIGN).rake(margins, bounds=bounds)

    def theirs(**options):
        return svy_clustered(frame).weighting.rake(controls=margins, tol=1e-8, **options)

    mean = theirs(bounds=(0.2, 5)).estimation.mean("x1").to_polars()["est"]
    np.testing.assert_allclose(ours((0.2, 5)).mean("x1")["estimate"], mean, rtol=1e-5)
    factors = ours((0.6, 1.6)).frame().select(pl.col("final_weight") / pl.col("w")).collect().to_series()
    np.testing.assert_allclose([factors.min(), factors.max()], [0.6, 1.6])
    for title, bounds, options in (
        ("raking within bounds that do not bind", (0.2, 5), {"bounds": (0.2, 5)}),
        ("raking within bounds that bind", (0.6, 1.6), {"trimming": svy.TrimConfig(upper=70, max_iter=50)}),
    ):
        times = median_times(
            lambda bounds=bounds: ours(bounds).mean("x1"),
            lambda options=options: theirs(**options).estimation.mean("x1"),
            repeats=3,
        )
        yield f"{title}, and a mean", f"svy with `{next(iter(options))}`", *times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["rounds", "capped"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    args = parser.parse_args()
    frame = agency_survey(args.rows, replicates=0).select(*DESIGN.values(), *FACTORS, "x1")
    print("| Work | Time | Against | Its time | Ratio |\n" + "|---" * 5 + "|")
    for name in args.names:
        for title, against, ours, theirs in {"rounds": rounds, "capped": capped}[name](frame):
            print(f"| {title} | {ours:.3f} s | {against} | {theirs:.3f} s | {ours / theirs:.3g} |", flush=True)


if __name__ == "__main__":
    main()
