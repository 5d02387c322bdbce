"""From the size and power study's counts to the recommended procedures, and the tables and chart that show why."""

import altair as alt
import polars as pl

from svypolars.inference.hypothesis_test import few_terms
from tests.studies.running import markdown, percent

LOW, HIGH = 0.035, 0.065
FEW, MANY, OTHER = "score tests of few terms", "score tests of many terms", "Wald, means and weights tests"
RATE = (pl.sum("rejected") / pl.sum("runs")).alias("rate")
# Fay's procedures have too few runs to be judged cell by cell.
JUDGED = ~pl.col("method").str.starts_with("fay_")
CHARTED = ["rao_scott_adjusted", "bonferroni", "f", "rao_scott_f"]


def classified(counts):
    few = pl.Series([few_terms(q, f) for q, f in counts.select("q", "f").rows()])
    case = pl.when(pl.col("test") != "score").then(pl.lit(OTHER)).when(few).then(pl.lit(FEW)).otherwise(pl.lit(MANY))
    return counts.with_columns(case=case).filter(pl.col("answered") > 0)


def sizes(counts):
    """A row for each cell and procedure. The tests with fewer runs are pooled over design effects and outcomes."""
    score = pl.col("test") == "score"
    cell = "case", "method", "test", "f", "q", pl.when(score).then("effects"), pl.when(score).then("outcome")
    cells = classified(counts).filter(alternative="null").group_by(cell, maintain_order=True).agg(RATE)
    return cells.with_columns(miss=(pl.col("rate") > HIGH) | (score & (pl.col("rate") < LOW)))


def evidence(counts):
    """A row for each case and procedure. A cell in which a procedure has no answer is a miss."""
    keys = ["case", "method"]
    size = sizes(counts).group_by(keys, maintain_order=True)
    size = size.agg(
        size=pl.mean("rate"), least=pl.min("rate"), most=pl.max("rate"), cells=pl.len(), held=(~pl.col("miss")).sum()
    )
    power = classified(counts).group_by(*keys, "alternative").agg(RATE).pivot("alternative", index=keys)
    table = size.join(power, on=keys, maintain_order="left")
    return table.with_columns(misses=pl.max("cells").over("case") - pl.col("held"))


def chosen(counts):
    """For each case, the most powerful of the procedures that miss their size in the fewest cells."""
    table = evidence(counts).filter(JUDGED)
    best = table.sort("misses", -(pl.col("sparse") + pl.col("spread"))).unique("case", keep="first")
    return dict(best.select("case", "method").rows())


def missed_cells(counts):
    best = pl.col("case").replace_strict(chosen(counts))
    return sizes(counts).filter("miss", pl.col("method") == best)


def tables(counts):
    best, found, parts = chosen(counts), evidence(counts), []
    name = pl.format("`{}`", "method")
    for case in (FEW, MANY, OTHER):
        table = found.filter(case=case).select(
            pl.when(method=best[case]).then("**" + name + "**").otherwise(name).alias("Procedure"),
            percent(pl.col("size")).alias("Size"),
            pl.when(JUDGED).then(percent(pl.col("least")) + " to " + percent(pl.col("most"))).alias("Range"),
            pl.when(JUDGED).then(pl.format("{} of {}", "misses", pl.max("cells"))).alias("Cells missed"),
            *(percent(pl.col(kind), 0).alias(f"Power, {kind}") for kind in ("sparse", "spread")),
        )
        parts.append(f"### {case[0].upper()}{case[1:]}\n\n{markdown(table)}")
    return "\n\n".join(parts)


def chart(counts):
    """The score test's size and power by q, in a column for each f."""
    cells = classified(counts).filter(pl.col("method").is_in(CHARTED), test="score")
    rates = cells.group_by("method", "f", "q", null=pl.col("alternative") == "null").agg(RATE).sort(pl.all())

    def row(null, title, top):
        lines = alt.Chart().mark_line(point=True)
        lines = lines.encode(
            alt.X("q:O", title="terms, q", axis={"labelAngle": 0}),
            alt.Y("rate:Q", title=title, axis={"format": "%"}, scale={"domain": [0, top]}),
            alt.Color("method:N", title=None, sort=CHARTED, legend={"orient": "top"}),
        )
        band = alt.Chart().mark_rect(color="#e9e9e9").encode(y=alt.datum(LOW), y2=alt.datum(HIGH))
        layers = alt.layer(*[band] * null, lines, data=rates.filter(null=null)).properties(width=150, height=140)
        return layers.facet(column=alt.Column("f:O", title=None, header={"labelExpr": "'f = ' + datum.value"}))

    return row(True, "size", 0.08) & row(False, "power", 1)
