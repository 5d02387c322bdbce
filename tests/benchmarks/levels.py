"""Two-level and small-area models. Times are CPU times, and memory is a process's peak as Linux reports it.

python -m tests.benchmarks.levels time     500,000 rows in 20,000 clusters; 10,000 and 100,000 areas
python -m tests.benchmarks.levels memory   1 and 4 million rows of Parquet in the same 20,000 clusters
"""

import argparse
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet

import svypolars as sv
from tests.benchmarks.data import DESIGN, logistic, survey, terms, verdict
from tests.benchmarks.scale import alone, megabytes

CLUSTERS = 20_000
ENGINES = {"Polars": pl.scan_parquet, "DuckDB": duckdb.read_parquet}


def pupils(rows, seed=0):
    """In random order. `score` is Gaussian and `y` binary, and both have an intraclass correlation near 0.2."""
    frame, rng = survey(rows, covariates=10, strata=CLUSTERS // 2, seed=seed), np.random.default_rng([1, seed])
    effects = np.random.default_rng(1).normal(0, 0.9, CLUSTERS)[2 * frame["stratum"] + frame["psu"]]
    index = pl.sum_horizontal(0.3 * (-1) ** j * pl.col(f"x{j}") for j in range(1, 11)) - 0.5 + effects
    score = index + rng.logistic(size=rows)
    return frame.with_columns(cw=2.0 + pl.col("stratum") % 5, score=score, y=(score > 0) * 1.0)


def mixed(data, response="score", effects="1", **options):
    formula = f"{response} ~ {terms(1, 10)} + ({effects} | psu)"
    return sv.design(data, **DESIGN).mixed(formula, cluster_weights="cw", **options).tidy()


def areas(count):
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(10, count)), rng.uniform(0.3, 2, count)
    columns = {"y": x[0] + rng.normal(size=count) + errors * rng.normal(size=count), "std_error": errors}
    frame = pl.DataFrame({"area": range(count), **columns, **{f"x{j}": row for j, row in enumerate(x, 1)}})
    return lambda: sv.fay_herriot(frame, f"y ~ {terms(1, 10)}").predict()


def cpu_times(*works, repeats=3):
    """Each piece of work's median CPU time. They take turns."""

    def timed(work):
        start = time.process_time()
        work()
        return time.process_time() - start

    return np.median([[*map(timed, works)] for _ in range(repeats)], axis=0)


def times():
    frame = pupils(500_000)
    works = {
        "linear, random intercept": (lambda: mixed(frame), 5),
        "logistic, random intercept": (lambda: mixed(frame, "y", family="binomial"), 40),
    }
    plain, *each = cpu_times(lambda: logistic(sv.design(frame, **DESIGN), 10).tidy(), *(w for w, _ in works.values()))
    print("| Work | Time | Against | Its time | Ratio | Target |\n" + "|---" * 6 + "|")
    for (name, (_, most)), seconds in zip(works.items(), each, strict=True):
        target = f"at most {most}, {verdict(seconds / plain <= most)}"
        print(f"| {name} | {seconds:.2f} s | our logistic fit | {plain:.2f} s | {seconds / plain:.1f} | {target} |")
    few, many = cpu_times(areas(10_000), areas(100_000))
    print(f"| `fay_herriot`, 100,000 areas | {many:.2f} s | 10,000 areas | {few:.2f} s | {many / few:.1f} | none |")


def write(path, millions):
    parts = (pupils(1_000_000, seed).to_arrow() for seed in range(millions))
    with pyarrow.parquet.ParquetWriter(path, (first := next(parts)).schema, use_dictionary=False) as writer:
        writer.write_table(first, 250_000)
        for part in parts:
            writer.write_table(part, 250_000)
    return str(path)


def peak(engine, path):
    duckdb.sql("SET enable_progress_bar = false")
    mixed(ENGINES[engine](path))
    return megabytes("VmHWM")


def memory():
    with tempfile.TemporaryDirectory() as folder:
        paths = [alone(write, Path(folder, f"{millions}.parquet"), millions) for millions in (1, 4)]
        print("| Engine | Peak, 1 million rows | Peak, 4 million |\n" + "|---" * 3 + "|")
        for engine in ENGINES:
            less, more = (alone(peak, engine, path) for path in paths)
            print(f"| {engine} | {less:.0f} MB | {more:.0f} MB |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("time", "memory"))
    (times if parser.parse_args().what == "time" else memory)()


if __name__ == "__main__":
    main()
