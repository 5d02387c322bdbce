"""Altair charts of results. Each returns a chart that a notebook shows and `.save("name.png")` writes."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from svypolars.designs.design import Design
from svypolars.designs.summaries import weight_histogram
from svypolars.equations.fits.fit import Fit
from svypolars.equations.fits.grouped import GroupedFit
from svypolars.errors import SurveyError, flag, listing, one_of, require
from svypolars.estimates.results import Estimates
from svypolars.expressions.coding import level_label
from svypolars.inference.results import Result
from svypolars.limits import Confidence, confidence_level, whole
from svypolars.survey.resolve import resolve
from svypolars.tables.regression import scale_name
from svypolars.tables.report import Report
from svypolars.tables.sheet import NOTHING, SUPPRESSED, legends, mark_of
from svypolars.tables.summary import SummaryTable
from svypolars.tables.terms import Wording, wordings

_INK, _ACCENT, _WIDTH = "#1f5a96", "#c2452d", 420
_MOST_ROWS = 1_000
_NUMBERS = {"format": ",.6~r", "tickCount": 6, "labelOverlap": "greedy", "labelSeparation": 6}
_VALUES = ("estimate", "conf_low", "conf_high")
_OWN = ("statistic", "term", "level")


def _altair() -> Any:
    return require("altair", "plot", "A chart")


def _table(result: pl.DataFrame | Result, needed: Sequence[str], source: str) -> pl.DataFrame:
    table = result.tidy() if isinstance(result, Result) else result
    if not isinstance(table, pl.DataFrame) or not set(needed) <= set(table.columns):
        raise SurveyError(f"This chart takes the result of {source}, with the columns {listing(needed)}.")
    if table.is_empty():
        raise SurveyError("There are no rows to draw.")
    if "reliability" not in table.columns:
        return table
    # A saved chart holds its data, so what is suppressed must not be in it at all.
    shown = pl.Series([mark_of(row) != SUPPRESSED for row in table.iter_rows(named=True)])
    return table.with_columns(pl.when(shown).then(name).alias(name) for name in _VALUES if name in table.columns)


def _captioned(chart: Any, source: object, table: pl.DataFrame, notes: Sequence[str] = ()) -> Any:
    """With what the printed result says of itself: its heading, that it is pooled, and the meaning of its marks."""
    lines = [*(source._heading().splitlines() if isinstance(source, Estimates | Report) else ()), *notes]
    if "fmi" in table.columns and not any(" imputations" in line for line in lines):
        lines.append("Pooled over imputations.")
    lines = [part for line in (*lines, *legends(table)) for part in textwrap.wrap(_text(line), 90)]
    caption = {"text": lines, "orient": "bottom", "anchor": "start", "fontSize": 11, "fontWeight": "normal"}
    return chart.properties(title=caption | {"offset": 12}) if lines else chart


def _side_note(row: Mapping[str, Any]) -> str:
    """What goes beside an interval: its unweighted base, and any mark or gap."""
    mark = mark_of(row)
    gap = "no estimate" if row["estimate"] is None else "no interval" * (None in (row["conf_low"], row["conf_high"]))
    base = f"n = {row['n']:,}" if isinstance(row.get("n"), int) else ""
    return ", ".join(filter(None, [base, "suppressed" if mark == SUPPRESSED else gap])) + mark


def _text(value: object) -> str:
    """A user's value, without what XML forbids. A zero-width space keeps it from closing a page's script."""
    text = re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]", " ", "null" if value is None else level_label(value))
    return re.sub("<(?=[/!])", "<\u200b", text)


def _labels(table: pl.DataFrame, names: Sequence[str]) -> list[str]:
    columns = [(name, table.get_column(name)) for name in names]
    return [
        ", ".join(_text(values[row]) for name, values in columns if values[row] is not None or name not in _OWN)
        for row in range(table.height)
    ]


def _chart(**columns: Any) -> Any:
    """The data goes under our own field names, since Vega reads dots and brackets in a name as a path."""
    values = [
        {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in zip(columns, row, strict=True)
        }
        for row in zip(*columns.values(), strict=True)
    ]
    return _altair().Chart({"values": values})


def _rows_axis(labels: Sequence[str], title: str | None) -> Any:
    if len(labels) > _MOST_ROWS:
        raise SurveyError(f"A chart can show {_MOST_ROWS:,} rows, not {len(labels):,}. Filter the table first.")
    return _altair().Y("label:N", sort=None, title=title, axis={"labelLimit": 260, "ticks": False, "labelPadding": 6})


def _groups_of(table: pl.DataFrame) -> list[str]:
    return table.columns[: min(table.columns.index(name) for name in _OWN if name in table.columns)]


class _Look(NamedTuple):
    """The columns that give a chart its colours and its panels."""

    color: str | None
    facet: str | None

    def others(self, names: Sequence[str]) -> list[str]:
        """Those of some label columns that are left for the axis."""
        for name in filter(None, self):
            one_of(name, names, "column for a colour or facet")
        return [name for name in names if name not in self]

    def filled(self, table: pl.DataFrame, names: Sequence[str]) -> tuple[_Look, list[str]]:
        """With the last of the columns that vary as the colour and the facet, unless chosen; and the rest of those."""
        look, rest = self, [name for name in self.others(names) if table[name].n_unique() > 1]
        if rest and not look.color:
            look, rest = look._replace(color=rest[-1]), rest[:-1]
        if rest and not look.facet:
            look, rest = look._replace(facet=rest[-1]), rest[:-1]
        return look, rest

    def base(self, table: pl.DataFrame, **fields: Any) -> tuple[Any, dict[str, Any]]:
        """A chart of the table's numbers, and the encoding of its colours."""
        alt, numbers = _altair(), {name: table[name].to_list() for name in _VALUES}
        own = {field: [*map(_text, table.get_column(name))] for field, name in self._asdict().items() if name}
        tooltip = [
            *(f"{name}:N" for name in (*fields, *own)),
            *(alt.Tooltip(f"{name}:Q", format=".4~g") for name in numbers),
        ]
        color = (
            alt.Color("color:N", title=_text(self.color), sort=None, legend={"symbolOpacity": 1, "orient": "top"})
            if self.color
            else alt.value(_INK)
        )
        return _chart(**fields, **own, **numbers).encode(tooltip=tooltip), {"color": color}

    def panels(self, chart: Any, table: pl.DataFrame) -> Any:
        """Side by side, on the same scales."""
        if not self.facet:
            return chart.properties(width=_WIDTH)
        order = [*dict.fromkeys(map(_text, table.get_column(self.facet)))]
        facet = _altair().Facet("facet:N", title=_text(self.facet), sort=order)
        return chart.properties(width=_WIDTH * 0.6).facet(facet, columns=3)


def _intervals(
    table: pl.DataFrame,
    names: Sequence[str],
    x: dict[str, Any],
    look: _Look,
    *,
    none: float | None = None,
    title: bool = True,
) -> Any:
    """A row for each label in `names`. A dashed line marks the value that means no effect."""
    alt, left = _altair(), look.others(names)
    labels, heading = [label or "all" for label in _labels(table, left)], [name for name in left if name not in _OWN]
    notes = [*map(_side_note, table.iter_rows(named=True))]
    base, colors = look.base(table, label=labels, **({"note": notes} if any(notes) else {}))
    dodge = {"yOffset": alt.YOffset("color:N", sort=None, scale={"paddingOuter": 0.1})} if look.color else {}
    rows = base.encode(
        y=_rows_axis(labels, ", ".join(map(_text, heading)) if title and heading else None), **colors, **dodge
    )
    chart = rows.mark_rule(strokeWidth=2).encode(x=alt.X("conf_low:Q", **x), x2="conf_high:Q")
    chart += rows.mark_point(filled=True, size=60, opacity=1).encode(x=alt.X("estimate:Q", **x))
    if any(notes):  # The first layer sets the rows' order, and this one alone has the rows without an estimate.
        chart = rows.mark_text(align="left", dx=8, fontSize=10).encode(x=alt.value("width"), text="note:N") + chart
    step = 8 + 16 * (table.get_column(look.color).n_unique() if look.color else 1)
    if none is not None:
        line = base.transform_calculate(at=repr(none)).mark_rule(color="gray", strokeDash=[4, 3])
        chart = line.encode(x=alt.X("at:Q", **x), tooltip=alt.value(None)) + chart
    return look.panels(chart.properties(height={"step": step, "for": "position"}), table)


def _curve(table: pl.DataFrame, along: str, y: dict[str, Any], look: _Look, names: Sequence[str]) -> Any:
    """Margins along a number, as a line in a band for each combination of the other labels."""
    alt, (look, rest) = _altair(), look.filled(table, [name for name in names if name != along])
    base, colors = look.base(table, at=table[along].cast(pl.Float64).to_list(), label=_labels(table, rest))
    x = alt.X("at:Q", title=_text(along), scale={"zero": False, "nice": False}, axis=_NUMBERS)
    base = base.encode(x=x, detail="label:N", **colors)
    band = base.mark_area(opacity=0.18).encode(y=alt.Y("conf_low:Q", **y), y2="conf_high:Q")
    return look.panels((band + base.mark_line().encode(y=alt.Y("estimate:Q", **y))).properties(height=240), table)


def _scale(title: str, *, log: bool = False, zero: bool = False, percent: bool = False) -> dict[str, Any]:
    scale = {"type": "log", "nice": False, "padding": 12} if log else {"zero": zero}
    return {"title": title, "scale": scale, "axis": _NUMBERS | ({"format": "~%"} if percent else {})}


def plot_estimates(estimates: pl.DataFrame | Result, *, color: str | None = None, facet: str | None = None) -> Any:
    """Estimates with their intervals, by group. Each statistic has a chart and a scale of its own.

    Margins at five or more values of a number are drawn as a curve. An estimate that its table suppresses is left out.

    Args:
        estimates: The result of `agg`, `estimate`, `crosstab`, `margins`, `slopes` or `compare`.
        color: A group column, or "level", whose values get a colour each.
        facet: One whose values get a panel each.

    Example:
        sv.plot_estimates(d.group_by("g", "k").mean("y"), color="k")
    """
    table = _table(estimates, (*_OWN, "estimate", "conf_low", "conf_high"), "agg, estimate, margins or compare")
    if "comparison" in table.columns:
        table = table.drop("statistic").rename({"measure": "statistic"})
    if table["statistic"].dtype.is_numeric():
        raise SurveyError("plot_estimates takes estimates. For a fit, use plot_coefficients.")
    if isinstance(estimates, SummaryTable) and estimates._by:
        by = table.to_series(len(estimates._groups))
        table = table.with_columns(pl.Series(by.name, ["Overall" if level is None else _text(level) for level in by]))
    look, names, panels = _Look(color, facet), [*_groups_of(table), "level"], []
    for (statistic, term), rows in table.partition_by("statistic", "term", as_dict=True).items():
        title = statistic.replace("_", " ") + (f" of {_text(term)}" if term else "")
        part, levels = rows, rows["level"].unique().to_list()
        if statistic in ("margin", "slope") and len(levels) == 1 and levels[0] is not None and "level" not in look:
            title += f", for the response's level {_text(levels[0])}"
            part = part.with_columns(level=pl.lit(None, pl.String))
        curved = [name for name in look.others(names) if part[name].dtype.is_numeric() and part[name].n_unique() > 4]
        if "comparison" in table.columns:
            how, reference = part.select("comparison", "reference").row(0)
            x = _scale(
                f"{title}: {how} against {_text(reference)}", log=how == "ratio" and bool((part["estimate"] > 0).all())
            )
            panels.append(_intervals(part, names, x, look, none=float(how == "ratio")))
        elif statistic == "margin" and curved:
            panels.append(_curve(part, curved[-1], _scale(title), look, names))
        else:
            x = _scale(title, percent=statistic in ("proportion", "poverty_rate"))
            panels.append(_intervals(part, names, x, look, none=0.0 if statistic == "slope" else None))
    return _captioned(panels[0] if len(panels) == 1 else _altair().vconcat(*panels), estimates, table)


def plot_survival(curves: pl.DataFrame | Result, *, color: str | None = None, facet: str | None = None) -> Any:
    """Survival curves as steps, with their pointwise bands.

    Args:
        curves: The result of `sv.survival`, or of a Cox fit's `survival` or `margins`.
        color: The column whose values get a colour each; by default the last that tells the curves apart.
        facet: One whose values get a panel each.

    Example:
        sv.plot_survival(d.group_by("g").survival("m", "b"))
    """
    alt, table = _altair(), _table(curves, ("time", "estimate", "conf_low", "conf_high"), "survival")
    if "statistic" in table.columns:
        table = table.filter(pl.col("statistic").is_in(["survival", "margin"]))
    table = _table(table.drop_nulls("estimate"), (), "survival")
    names = [
        name for name in table.columns[: table.columns.index("estimate")] if name not in ("statistic", "level", "time")
    ]
    # The columns beside a prediction's row say nothing that the row does not.
    names = [*dict.fromkeys(filter(None, [color, facet, "row"]))] if "row" in names else names
    look, rest = _Look(color, facet).filled(table, names)
    curve, times = pl.struct(*(pl.nth(table.columns.index(name)) for name in names), pl.lit(0).alias("")), table["time"]
    if times.dtype.is_numeric() and 0 < times.min() < times.max() / 2:  # type: ignore[operator]
        ones = {name: pl.lit(1.0) for name in ("estimate", "conf_low", "conf_high")}
        table = pl.concat([table.filter(curve.is_first_distinct()).with_columns(time=0.0, **ones), table])
    # A long curve keeps about as many steps as the chart has pixels.
    place, count = pl.int_range(pl.len()).over(curve), pl.len().over(curve)
    table = table.filter((place % (1 + count // (2 * _WIDTH)) == 0) | (place == count - 1))
    dated = times.dtype.is_temporal()
    at = table["time"].dt.epoch("ms") if dated else table["time"]
    base, colors = look.base(table, at=at.to_list(), label=_labels(table, rest))
    title = _text(table["term"][0]) if "at_risk" in table.columns and table["term"].n_unique() == 1 else "time"
    x = (
        alt.X("at:T", title=title, scale={"type": "utc"})
        if dated
        else alt.X("at:Q", title=title, axis=_NUMBERS, scale={"zero": False, "nice": False})
    )
    base, y = base.encode(x=x, detail="label:N", **colors), _scale("survival", percent=True)
    band = base.mark_area(opacity=0.18, interpolate="step-after").encode(y=alt.Y("conf_low:Q", **y), y2="conf_high:Q")
    line = base.mark_line(interpolate="step-after").encode(y=alt.Y("estimate:Q", **y))
    return _captioned(look.panels((band + line).properties(height=260), table), curves, table)


def _term_text(wording: Wording | None) -> str:
    """A coefficient's label on an axis, which has no row for a reference level. A group without a fit has none."""
    if wording is None:
        return NOTHING
    return str(wording) if wording.reference is None else f"{wording} against {wording.reference}"


def plot_coefficients(
    fit: Any,
    *,
    exponentiate: bool = False,
    confidence: Confidence = 0.95,
    intercept: bool = False,
    color: str | None = None,
    facet: str | None = None,
) -> Any:
    """A fit's coefficients with their intervals.

    Args:
        fit: Any fit.
        exponentiate: Show ratios, on a logarithmic axis. Spline columns and variance parameters are then left out.
        confidence: The level of the intervals.
        intercept: Show the intercept, or an ordinal fit's thresholds, too.
        color: A group column, or a multinomial fit's "level", whose values get a colour each.
        facet: One whose values get a panel each.

    Example:
        sv.plot_coefficients(d.group_by("k").glm("y ~ x + g"), color="k")
    """
    if not isinstance(fit, Fit | GroupedFit):
        raise SurveyError("plot_coefficients takes a fit, such as the result of glm.")
    table, words = fit.tidy(confidence=confidence, exponentiate=exponentiate), dict[str, Wording]()
    for member in [fit[key] for key in fit] if isinstance(fit, GroupedFit) else [fit]:
        words |= wordings(member)
    no_ratios = ["other"] if exponentiate and fit._request.ratio_name else []
    roles = [*no_ratios, *([] if flag(intercept, "intercept") else ["baseline"])]
    hidden = {name: wording for name, wording in words.items() if wording.role in roles}
    hidden = {} if len(hidden) == len(words) else hidden
    table = table.filter(~pl.col("term").is_in([*hidden]).fill_null(False))
    effects = all(wording.role == "effect" for name, wording in words.items() if name not in hidden)
    scale = scale_name(fit, exponentiate).lower() if effects or not exponentiate else "exp(coefficient)"
    left_out = dict.fromkeys(wording.title for wording in hidden.values() if wording.role == "other")
    notes = [*fit._heading().splitlines(), *([f"Not ratios, so not shown: {', '.join(left_out)}"] if left_out else [])]
    names = ["term", *table.columns[: table.columns.index("term")]]
    terms = table["term"].to_list()
    places = {name: place for place, name in enumerate(dict.fromkeys(terms))}
    table = table.with_columns(term=pl.Series([_term_text(words.get(name)) for name in terms]))
    table = table[np.argsort([places[name] for name in terms], kind="stable")]
    x = _scale(f"{scale} and {100 * confidence:g}% interval", log=exponentiate, zero=True)
    chart = _intervals(table, names, x, _Look(color, facet), none=float(exponentiate), title=False)
    return _captioned(chart, None, table, notes)


def plot_variances(comparison: pl.DataFrame) -> Any:
    """Each standard error as a share of the superpopulation one, or else of the design one.

    Args:
        comparison: The result of `compare_variances`.

    Example:
        sv.plot_variances(d.compare_variances(sv.mean("y")))
    """
    alt, table = _altair(), _table(comparison, ("variance", "std_error", "shortfall", "estimate"), "compare_variances")
    labels, kinds = _labels(table, table.columns[: table.columns.index("estimate")]), table["variance"].to_list()
    reference = "superpopulation" if "superpopulation" in kinds else "design"
    errors = table["std_error"].to_numpy()
    own = {label: error for label, kind, error in zip(labels, kinds, errors, strict=True) if kind == reference}
    shares = [
        float(error / own[label]) if own.get(label) else None for label, error in zip(labels, errors, strict=True)
    ]
    bars = _chart(label=labels, variance=kinds, share=shares, std_error=errors.tolist()).mark_bar()
    return bars.encode(
        x=alt.X("share:Q", title=f"standard error, as a share of the {reference} one", axis={"format": "%"}),
        y=_rows_axis(labels, None),
        yOffset=alt.YOffset("variance:N", sort=None),
        color=alt.Color("variance:N", sort=None),
        tooltip=["label:N", "variance:N", "std_error:Q"],
    ).properties(width=_WIDTH, height={"step": 11})


def plot_scan(scan: pl.DataFrame, *, level: float = 0.05) -> Any:
    """A scan's p-values, in the candidates' order. The strongest of those that pass Holm's test are named.

    Args:
        scan: The result of `score_scan`.
        level: That of Holm's test.

    Example:
        sv.plot_scan(d.glm("y ~ 1").score_scan(["x", "z", "v"]))
    """
    alt, table = _altair(), _table(scan, ("term", "p_value", "p_holm"), "score_scan")
    strength = -np.log10(np.maximum(table["p_value"].to_numpy(), 1e-300))
    passed = (table["p_holm"] < confidence_level(level)).fill_null(False).to_numpy()
    named = set(np.argsort(-np.where(passed, strength, 0))[: min(10, passed.sum())].tolist())
    verdicts = [f"at least {level:g}", f"below {level:g}"]
    base = _chart(
        place=range(1, table.height + 1),
        term=[*map(_text, table["term"])],
        strength=strength.tolist(),
        verdict=[verdicts[flag] for flag in passed.tolist()],
        named=[place in named for place in range(table.height)],
    ).encode(
        x=alt.X(
            "place:Q", title="candidate", axis={"tickMinStep": 1, "format": "d"}, scale={"nice": False, "padding": 12}
        ),
        y=alt.Y("strength:Q", title="−log10 p"),
        tooltip=["term:N", "strength:Q"],
    )
    colors = alt.Color("verdict:N", title="Holm's p-value", scale={"domain": verdicts, "range": [_INK, _ACCENT]})
    names = base.transform_filter("datum.named").mark_text(align="left", dx=6).encode(text="term:N")
    return (base.mark_circle(size=30).encode(color=colors) + names).properties(width=_WIDTH, height=240)


def plot_weights(design: Design, *, bins: int = 40) -> Any:
    """A histogram of the domain's final weights. The engine does the counting, so no rows are collected.

    Args:
        design: A design.
        bins: The number of bars.

    Example:
        sv.plot_weights(d)
    """
    alt = _altair()
    if not isinstance(design, Design):
        raise SurveyError("plot_weights takes a design.")
    edges, counts = weight_histogram(resolve(design._sample, for_variance=False), whole(bins, "bins", 1))
    bars = _chart(low=edges[:-1].tolist(), high=edges[1:].tolist(), rows=counts.tolist()).mark_bar(color=_INK)
    return bars.encode(
        x=alt.X("low:Q", title="weight", bin="binned", axis=_NUMBERS),
        x2="high:Q",
        y=alt.Y("rows:Q", title="rows"),
        tooltip=["low:Q", "high:Q", "rows:Q"],
    ).properties(width=_WIDTH, height=240)
