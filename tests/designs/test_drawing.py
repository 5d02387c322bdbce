import numpy as np
import polars as pl
import pytest

import svypolars as sv
from svypolars.engines.choice import engine_for, small_table
from svypolars.inference.selection import allocate
from svypolars.sampling import frames
from tests.samples import close, clustered, same

ROWS = clustered(strata=3, psus=10, size=4).with_columns(
    person=pl.int_range(pl.len()), size=pl.col("x").exp() ** 2, area=(pl.col("x").exp() ** 2).sum().over("h", "c")
)
SCHEMES = {
    "simple": {"n": 30},
    "stratified": {"n": 30, "strata": "g"},
    "given": {"n": {0: 5, 1: 40, 2: 9}, "strata": "h"},
    "by size": {"n": 40, "strata": "k", "size": "size"},
    "clusters": {"n": 12, "strata": "h", "psu": "c"},
    "clusters by size": {"n": 15, "strata": "h", "psu": "c", "size": "area", "allocation": "equal"},
}


def rows_of(d):
    return small_table(d.frame()).sort("person")


@pytest.mark.sampled
@pytest.mark.parametrize("name", SCHEMES)
def test_a_seed_gives_exactly_n_units_whatever_the_order(on, name):
    scheme = SCHEMES[name]
    first, second, other = (
        rows_of(sv.draw(on(rows), **scheme, seed=seed)) for rows, seed in ((ROWS, 1), (ROWS.sort("y"), 1), (ROWS, 2))
    )
    same(first, second)
    assert not first["person"].equals(other["person"])
    n = scheme["n"] if isinstance(scheme["n"], int) else sum(scheme["n"].values())
    assert first.n_unique(["h", "c"] if "psu" in scheme else "person") == n


@pytest.mark.parametrize("name", SCHEMES)
def test_units_are_drawn_as_often_as_their_weights_say(name):
    """Each of many copies of the frame has its own strata, and is allotted what the frame alone is."""
    runs, arguments = 150, SCHEMES[name]
    stratum = pl.col(arguments["strata"]) if "strata" in arguments else pl.lit("all")
    units = pl.n_unique(arguments.get("psu", "person"))
    taken = rows_of(sv.draw(ROWS, **arguments, seed=0)).group_by(stratum).agg(units).rows()
    copies = ROWS.join(pl.DataFrame({"copy": range(runs)}), how="cross")
    copies = copies.with_columns(part=pl.format("{} {}", "copy", stratum))
    n = {f"{copy} {label}": count for copy in range(runs) for label, count in taken}
    drawn = rows_of(sv.draw(copies, n, "part", arguments.get("psu"), size=arguments.get("size"), seed=0))
    found = drawn.group_by("person").agg(count=pl.len(), chance=1 / pl.first("draw_weight"))
    count, chance = found.filter(pl.col("chance") > 0.1).select("count", "chance").to_numpy().T
    assert (count[chance == 1] == runs).all()
    z = (count - runs * chance)[chance < 1] / np.sqrt(runs * chance * (1 - chance))[chance < 1]
    assert np.abs(z).max() < 4.2
    assert 0.6 < z.std() < 1.4


def test_the_design_has_its_weights_and_corrections(on):
    d = sv.draw(on(ROWS), 30, "g", seed=1)
    sizes = ROWS.group_by("g").len("N")
    same(d.mean("y"), sv.design(rows_of(d).join(sizes, on="g"), strata="g", population="N").mean("y"))
    found = sv.draw(on(ROWS), 40, size="size", seed=1).total("size")
    close(found.select("estimate", "std_error").row(0), [ROWS["size"].sum(), 0], 1e-7)
    assert sv.draw(on(ROWS), ROWS.height, size="size", seed=1).mean("y")["std_error"].item() == 0


def test_allocations(on):
    sizes, spreads = ROWS.group_by("g").agg(pl.len(), pl.std("y")).sort("g").drop("g").to_numpy().T
    for options, shares in (({}, sizes), ({"allocation": "neyman", "spread": "y"}, sizes * spreads)):
        found = sv.draw(on(ROWS), 61, "g", seed=1, **options).group_by("g").count()["n"].to_numpy()
        assert found.sum() == 61
        assert np.abs(found - 61 * shares / shares.sum()).max() < 1
    assert allocate(20, np.array([100.0, 1, 5, 0]), np.array([6, 50, 50, 9])).tolist() == [6, 2, 10, 2]


@pytest.mark.sampled(1)
def test_rows_that_are_alike_are_drawn_one_by_one(on):
    rows = pl.DataFrame({"y": [0] * 70 + [1] * 7})
    cases = [small_table(sv.draw(on(rows), 10, seed=seed).frame())["y"] for seed in range(30)]
    assert {len(own) for own in cases} == {10}
    assert 0.4 < np.mean([own.sum() for own in cases]) < 1.5


def test_small_tables_in_each_pass_change_nothing(monkeypatch):
    whole = rows_of(sv.draw(ROWS.lazy(), 40, "k", size="size", seed=5))
    monkeypatch.setattr(frames, "_MOST_ROWS", 7)
    same(rows_of(sv.draw(ROWS, 40, "k", size="size", seed=5)), whole)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 10, "size": "x"}, "size 'x' is null, infinite or not positive in"),
        ({"n": 121}, "only 120 rows"),
        ({"n": {0: 5, 1: 41, 2: 5}, "strata": "h"}, r"stratum 1 \(41 of 40\)"),
        ({"n": {0: 5, 1: 4}, "strata": "h"}, "differ in h = '2'"),
        ({"n": 5, "strata": "h"}, "two units from each"),
        ({"n": 6, "strata": "h", "psu": "c", "size": "size"}, "whole PSU's"),
        ({"n": 6, "allocation": "neyman"}, "belong together"),
    ],
)
def test_what_is_refused(on, arguments, message):
    with pytest.raises(sv.SurveyError, match=message):
        sv.draw(on(ROWS), **arguments)


def test_neymans_allocation_of_psus_goes_by_the_spread_of_their_totals(on):
    # Every row is 1, so only the PSUs' totals vary. The strata differ in their PSUs, mean total and spread.
    totals = {"a": [1, 3] * 20, "b": [11, 19] * 15, "c": [2, 8] * 5}
    rows = [(h, c, 1.0) for h, sizes in totals.items() for c, size in enumerate(sizes) for _ in range(size)]
    frame = pl.DataFrame(rows, ["h", "c", "y"], orient="row")
    drawn = small_table(sv.draw(on(frame), 38, "h", "c", seed=1, allocation="neyman", spread="y").frame())
    assert drawn.group_by("h").agg(pl.n_unique("c")).sort("h")["c"].to_list() == [8, 24, 6]
    psus = frames.PsuFrame(engine_for(on(frame)), ["h"], "c", None)
    spreads = psus.deviations(psus.engine.columns.number("y"), psus.engine.columns.present("y"))
    close(spreads, [np.std(sizes, ddof=1) for sizes in totals.values()])


@pytest.mark.sampled(2)
@pytest.mark.parametrize("scheme", [{}, {"size": "size"}, {"size": "size", "strata": "h"}])
def test_equal_rows_do_not_stratify_a_draw(on, scheme):
    place = np.arange(1200)
    rows = pl.DataFrame({"h": place % 2, "size": 1 + place % 3, "y": place // 6 % 2})
    drawn = [small_table(sv.draw(on(rows), 100, **scheme, seed=seed).frame())["y"] for seed in range(12)]
    assert {len(values) for values in drawn} == {100}
    # A count out of 100 has a standard deviation near 5. With equal rows side by side it is near 1.
    assert 2.5 < np.std([values.sum() for values in drawn], ddof=1) < 8
