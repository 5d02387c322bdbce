"""What tables call statistics and groups, and the words that mean yes and no."""

from __future__ import annotations

from svypolars.inference.grouped import Groups
from svypolars.tables.sheet import group_title

YES = frozenset(["yes", "y", "true", "selected", "checked", "mentioned", "quoted"])
NO = frozenset(["no", "n", "false", "not selected", "unchecked", "not mentioned", "not quoted"])
_NAMES = {"std": "Standard deviation", "count": "Number", "gini": "Gini coefficient", "median 0.5": "Median"}


def folded(text: str) -> str:
    """Text as it is matched, whatever its case."""
    return text.casefold().replace("’", "'").strip()


def heading_of(statistic: str, level: str | None = None) -> str:
    """A statistic at any level, such as a quantile's probability. A share goes by its level alone."""
    if statistic == "proportion":
        return level or "Share"
    name = statistic if level is None else f"{statistic} {level}"
    return _NAMES.get(name) or name[:1].upper() + name[1:].replace("_", " ")


def group_titles(groups: Groups, overall: str | None = "Overall") -> list[str]:
    """A heading for each group, in the words of any labels. `overall` is that of the whole domain among subtotals."""
    names = [groups.labels.question(column.name) for column in groups.columns]
    keys = Groups([*map(groups.labels._series, groups.columns)], groups.grouping).keys
    each = (key if len(names) > 1 else (key,) for key in keys)
    return [overall if overall and all(value is ... for value in key) else group_title(names, key) for key in each]
