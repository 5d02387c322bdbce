"""Work in a throwaway PostgreSQL server, against one grouped query by PSU and against copying the rows out."""

import io

import numpy as np
import polars as pl

import svypolars as sv
from tests import postgres
from tests.benchmarks.data import DESIGN, logistic, median_times, survey

MOST_ROWS = 200_000


def works(rows):
    """Each piece of work, with the columns that it reads besides the design's."""
    margins = {name: dict.fromkeys(range(count), 25 * rows / count) for name, count in (("race", 5), ("sex", 2))}
    five = [f"x{j}" for j in range(1, 6)]
    return {
        "one mean": (["x1"], lambda d: d.mean("x1")),
        "5 means by 50 groups": ([*five, "g"], lambda d: d.group_by("g").mean(five)),
        "shares of 5 levels": (["race"], lambda d: d.proportion("race")),
        "a median": (["x1"], lambda d: d.median("x1")),
        "a logistic fit of 3 terms": (["y", *five[:3]], lambda d: logistic(d, 3).tidy()),
        "that fit and a score test": (["y", *five], lambda d: logistic(d, 3).score_test("x4 + x5").tidy()),
        "a raked, trimmed mean": (["x1", *margins], lambda d: d.rake(margins).trim(upper=60).mean("x1")),
    }


def copied(connection, names):
    """By COPY, which is psycopg's quickest way."""
    text, query = io.BytesIO(), f"SELECT {', '.join([*DESIGN.values(), *names])} FROM people"
    with connection.cursor().copy(f"COPY ({query}) TO STDOUT (FORMAT csv, HEADER)") as copy:
        for row in copy:
            text.write(row)
    return pl.read_csv(text.getvalue())


def measure(server, connection, title, names, work):
    d = sv.design(sv.database(connection, table="people"), **DESIGN)

    def after_copying():
        return work(sv.design(copied(connection, names), **DESIGN))

    result, sent = server.rows_sent(lambda: work(d))
    np.testing.assert_allclose(*(each.select("^(std_error|p_value)$") for each in (result, after_copying())), rtol=1e-6)
    keys = "stratum, psu" + ", g" * ("g" in names)
    sums = ", ".join(f"sum(w * {name})" for name in names if name != "g")
    query = f"SELECT {keys}, sum(w), {sums} FROM people GROUP BY {keys}"
    ours, scan, copying = median_times(lambda: work(d), lambda: connection.execute(query).fetchall(), after_copying)
    print(f"| {title} | {sent:,} | {ours:.2f} s | {ours / scan:.1f} | {ours / copying:.1f} |", flush=True)


def postgres_table(rows, wanted):
    if not wanted("postgres") or postgres.MISSING:
        return
    rows = min(rows, MOST_ROWS)
    frame = survey(rows, covariates=5).with_columns(race=pl.col("g") % 5, sex=pl.col("g") // 25)
    print(f"\n| Work on {rows:,} rows | Rows sent | Time | × one grouped query | × copying, and the work in memory |")
    print("|---" * 5 + "|")
    with postgres.throwaway_server() as server, server.connect("reader", autocommit=True) as connection:
        server.store(frame, "people")
        for title, (names, work) in works(rows).items():
            measure(server, connection, title, names, work)
