"""Text with places for values, written `${name}`. Read as SQL, each value is a constant and never syntax."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from svypolars.errors import SurveyError, suggestion

PLACE = re.compile(r"\$\$\{|\$\{(?P<name>[^{}]*)\}|\$\{")
"""A place, a literal `${` written as `$${`, or a brace that is never closed."""
_QUOTED_OR_COMMENT = re.compile(r"""('(?:[^']|'')*'|"(?:[^"]|"")*"|--[^\n]*|/\*.*?\*/)""", re.DOTALL)
# Some engines take these for the start of other kinds of quotes or comments, within which a constant would not be one.
_OTHER_QUOTES = re.compile(r"""[`'"]|\$\w*\$|/\*|\*/|(?<!\w)(?:[eE]|[uU]&)\0""")


def as_text(value: Any) -> str:
    """One value as it is written in a job."""
    if isinstance(value, list):
        raise SurveyError(f"The list {value!r} cannot be a part of some text.")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _constant(value: Any) -> str:
    if isinstance(value, list):
        if not value:
            raise SurveyError("A list that goes into SQL needs at least one item.")
        return ", ".join(map(_constant, value))
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, datetime.date):
        return f"DATE '{value}'"
    return f"({value})" if value < 0 else as_text(value)


class Filled(str):
    """A template with its values put in as plain text. `sv.sql` reads `as_sql` instead."""

    template: str
    values: Mapping[str, Any]

    @property
    def outline(self) -> str:
        """The template with a plain word in each place: all that its author wrote, and none of the values."""
        return PLACE.sub("x", self.template)

    def _quoted(self, piece: str) -> str:
        mark = piece[0]
        return PLACE.sub(
            lambda place: as_text(self.values[place["name"]]).replace(mark, mark * 2) if place["name"] else "${", piece
        )

    def _bare(self, place: re.Match[str]) -> str:
        if not place["name"]:
            return "${"
        value, before = self.values[place["name"]], place.string[: place.start()]
        text = _constant(value)
        if isinstance(value, list) and not before.rstrip().endswith(("(", "[", ",")):
            text = f"({text})"
        # A constant must not run into its neighbours, and so become part of a name or of another constant.
        touches_before = re.search(r"[^\s(\[]\Z", before)
        touches_after = re.match(r"[^\s)\],]", place.string[place.end() :])
        return " " * bool(touches_before) + text + " " * bool(touches_after)

    def as_sql(self) -> str:
        """With a constant in each place. Between quotes, a value is a part of the quoted text or name."""
        pieces = _QUOTED_OR_COMMENT.split(self.template)
        skeleton = "\0".join(PLACE.sub(" ", piece) for piece in pieces[::2])
        if _OTHER_QUOTES.search(skeleton):
            raise SurveyError(f"SQL with parameters may have only plain, closed quotes, unlike {self.template!r}.")
        pieces[::2] = [PLACE.sub(self._bare, piece) for piece in pieces[::2]]
        pieces[1::2] = [self._quoted(piece) if piece[0] in "'\"" else " " for piece in pieces[1::2]]
        return "".join(pieces)


def names_in(template: str, values: Mapping[str, Any]) -> list[str]:
    """The names in a template's places, which must be among those of `values`."""
    names = [place["name"] for place in PLACE.finditer(template) if place[0] != "$${"]
    for name in names:
        if name is None:
            raise SurveyError(
                f"{template!r} has a ${{ that is not closed. For those characters themselves, write $${{."
            )
        if name not in values:
            raise SurveyError(f"There is no parameter {name!r}. {suggestion(name, values)}")
    return names


def filled(template: str, values: Mapping[str, Any]) -> str:
    """The text with its values. In a URI they are percent-encoded, so that each stays within its part."""
    if not names_in(template, values):
        return template.replace("$${", "${")

    def text_of(place: re.Match[str]) -> str:
        if not place["name"]:
            return "${"
        value = values[place["name"]]
        text = ", ".join(map(as_text, value)) if isinstance(value, list) else as_text(value)
        return quote(text, safe="") if re.match(r"[\w+]+://", template) else text

    text = Filled(PLACE.sub(text_of, template))
    text.template, text.values = template, values
    return text
