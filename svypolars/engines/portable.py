"""`sv.sql` text as a row expression or, outside the everyday subset, as an engine's own SQL."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Mapping

import polars as pl

from svypolars.errors import SurveyError, warn
from svypolars.expressions.columns import Columns, Sql
from svypolars.expressions.tree import TRUE, Expr
from svypolars.limits import finite

_PIECES = re.compile(
    r"""'(?P<text>(?:[^']|'')*)'
    | "(?P<name>(?:[^"]|"")*)"
    | (?P<comment>--[^\n]*|/\*.*?\*/)
    | (?P<unclear>\^|\blog\s*\(|;)
    | [^\W\d]\w*
    | (?P<decimal>(?:\d+\.\d*|\.\d+)(?![\d.]*[eE]))
    | \d[\w.]*""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)


def quote_name(name: str) -> str:
    """A standard SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


def quote_text(text: str) -> str:
    """A standard SQL string."""
    return "'" + text.replace("'", "''") + "'"


def constant(value: object) -> str:
    """A Python value as standard SQL."""
    if isinstance(value, str):
        return quote_text(value)
    if isinstance(value, bool):
        return str(value).upper()
    return str(value) if isinstance(value, numbers.Integral) else repr(finite(value, "A value that is not text"))


def portable(expression: Sql, name: Callable[[str], str] = quote_name, text: Callable[[str], str] = quote_text) -> str:
    """The text with an engine's own quoting, and with decimal constants as doubles.

    Engines round decimal division differently, and read `^` and `log` differently, so those two are refused.
    """

    def rewrite(piece: re.Match[str]) -> str:
        match piece.lastgroup:
            case "text":
                return text(piece["text"].replace("''", "'"))
            case "name":
                return name(piece["name"].replace('""', '"'))
            case "comment":
                return " "
            case "decimal":
                return f"{float(piece[0]):.17e}"
            case "unclear" if piece[0] == ";":
                raise SurveyError(f"sv.sql takes one expression, but {expression.text!r} has a ';'.")
            case "unclear":
                raise SurveyError(
                    f"Engines disagree on the meaning of {piece[0]!r} in {expression.text!r}. "
                    "Write power(x, y), ln(x) or log10(x)."
                )
        return piece[0]

    return _PIECES.sub(rewrite, expression.text)


def translated(
    value: pl.Expr | Sql | Expr, columns: Columns, occurs: Callable[[Expr], bool] | None = None
) -> pl.Expr | Sql | Expr:
    """SQL within the everyday subset becomes a row expression. Anything else stays as it is.

    It warns where the engines' own dialects would differ. `occurs` tells whether a condition holds in any row.
    """
    if not isinstance(value, Sql):
        return value
    # The parser takes a quarter of a second to load.
    from svypolars.expressions.subset import casts_a_quotient, everyday

    portable(value)
    shown = value.text if len(value.text) <= 80 else value.text[:77] + "..."
    if (translation := everyday(value.text, columns)) is None:
        if casts_a_quotient(value.text):
            warn(
                f"In {shown!r}, a cast of a quotient to an integer rounds on DuckDB, and drops the fraction on Polars "
                "and Spark. Write floor(a / b), a // b or round(a / b).",
                "sql_dialect",
            )
        return value
    for doubt in translation.doubts:
        if doubt.rows == TRUE or (occurs(doubt.rows) if occurs else doubt.is_likely):
            warn(f"In {shown!r}, {doubt.message}", "sql_dialect")
    return translation.value


def all_translated(
    named: Mapping[str, pl.Expr | Sql | Expr], columns: Columns, occurs: Callable[[Expr], bool] | None = None
) -> dict[str, pl.Expr | Sql | Expr]:
    """Each value as `translated` gives it. Text that is repeated is read, and warned of, once."""
    texts = dict.fromkeys(value for value in named.values() if isinstance(value, Sql))
    known = {text: translated(text, columns, occurs) for text in texts}
    return {name: known[value] if isinstance(value, Sql) else value for name, value in named.items()}
