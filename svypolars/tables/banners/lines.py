"""From a banner's questions, and the answers that the data have, to the lines of its tables."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from svypolars.errors import SurveyError, listing, suggestion
from svypolars.estimates.features import NULL, Item, among
from svypolars.estimates.measures import Target
from svypolars.estimates.statistics.base import Statistic
from svypolars.estimates.statistics.shares import Proportion
from svypolars.estimates.statistics.totals import Mean
from svypolars.estimates.targets import Request, targets_of
from svypolars.expressions.columns import Columns
from svypolars.expressions.tree import TRUE, Expr, when
from svypolars.inference.intervals import ProportionInterval
from svypolars.labels import level_label, number_of
from svypolars.survey.survey import Survey
from svypolars.tables.banners.questions import Question
from svypolars.tables.banners.scales import MOST_ANSWERS, Scale
from svypolars.tables.words import NO, YES, folded, heading_of

MEAN = "Mean"


class Line(NamedTuple):
    """A row of a table, about some `columns`. `what` is a plain share or mean, or else any statistic's target."""

    question: str
    answer: str
    columns: tuple[str, ...]
    what: Item | tuple[Statistic, Target]
    is_net: bool = False

    @property
    def kind(self) -> str:
        """Its `statistic`."""
        if isinstance(self.what, Item):
            return "mean" if self.what.codes is None else "proportion"
        return self.what[1].statistic

    def request(self, interval: ProportionInterval) -> tuple[Statistic, Target]:
        """What the plain way estimates."""
        if not isinstance(self.what, Item):
            return self.what
        statistic = Mean(self.columns) if self.what.codes is None else Proportion(self.columns, interval)
        return statistic, self.what.target(self.question, self.answer)


class Block(NamedTuple):
    """One table. Each of its `parts` has a heading, if there are several, and the base of its first line."""

    title: str
    parts: Sequence[tuple[str, Sequence[Line]]]
    notes: Sequence[str] = ()


def _any(conditions: Sequence[Expr]) -> Expr:
    return Expr("or", *conditions) if len(conditions) > 1 else conditions[0]


def _start_of(texts: Sequence[str]) -> str:
    """What they all start with."""
    alike = itertools.takewhile(lambda letters: len({*letters}) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in alike)


def _split_wordings(columns: Columns, names: Sequence[str]) -> tuple[str, list[str]]:
    """What the columns' wordings start with, up to a mark such as " - ", and what is left of each."""
    wordings = [columns.labels.question(columns.title(name)) for name in names]
    stem = re.match(r"(?s).*(?:[:?.)]| [-–—]) ", _start_of(wordings)) if len(names) > 1 else None
    rests = [wording[stem.end() :].strip() if stem else wording for wording in wordings]
    if len({*rests}) < len(rests) or not all(rests):
        return wordings[0] if len({*wordings}) == 1 else "", [*map(columns.title, names)]
    return stem[0].rstrip(" :-–—") if stem else "", rests


def _set_name(asked: Question, columns: Columns, names: Sequence[str]) -> str:
    """The stem of the columns' names, or else a list of them."""
    titles = [*map(columns.title, names)]
    stem = _start_of(titles)
    stem = stem.rpartition("_")[0] if "_" in stem and len(titles) > 1 else stem
    return asked.title or stem or listing(titles, 4, quoted=False)


def _set_title(asked: Question, name: str, stem: str) -> str:
    return asked.title or (f"{name}. {stem}" if stem and not stem.lower().startswith(name.lower()) else stem or name)


def _single_answers(asked: Question, scale: Scale, name: str) -> tuple[list[Line], list[str]]:
    """A column's lines, and any note on its mean."""
    title, source = scale.survey.columns.title(name), scale.sources[name]
    rows = [(word, [code], False) for code, word in scale.words.items() if asked.answers]
    rows += [(net, scale.codes(answers, f"The net {net!r}"), True) for net, answers in asked.nets.items()]
    lines = [
        Line(title, answer, (name,), Item(source, scale.stand_ins(name, codes)), is_net)
        for answer, codes, is_net in rows or [("(no answers)", [], False)] * (not asked.mean)
    ]
    if not asked.mean:
        return lines, []
    scores, left_out = scale.scores(name, asked.mean)
    notes = [f"The mean leaves out: {'; '.join(left_out)}."] * bool(left_out)
    return [*lines, Line(title, MEAN, (name,), Item(scores), True)], notes


def _chosen_codes(asked: Question, scale: Scale, name: str, are_ticks: bool) -> Sequence[str]:
    """The codes that mean that a column's option was chosen. With `are_ticks`, no column of its set has two values."""
    if asked.selected is not None:
        return [code for code in map(scale.find, asked.selected) if code is not None]
    codes = [code for code in scale.words if code not in scale.no_answers]
    if said := [code for code in codes if folded(scale.words[code]) in YES]:
        return said
    if {*codes} <= {"0", "1"} or ({*codes} <= {"1", "2"} and not (are_ticks and len(codes) == 1)):
        return ["1"]
    if len(ticked := [code for code in codes if folded(scale.words[code]) not in ("", "0", *NO)]) <= 1:
        return ticked
    raise SurveyError(
        f"{scale.survey.columns.title(name)!r} has the values {listing(scale.words.values())}. Say which of them mean "
        "that its option was chosen, by selected=; or give mentions=True if each value is an option."
    )


def _options(
    asked: Question, survey: Survey, names: Sequence[str], levels: Mapping[str, pl.Series]
) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """By each option's words, the condition that it was chosen; and the same for each net."""
    if asked.mentions:
        scale = Scale.of(survey, names, levels)

        def named(codes: Sequence[str]) -> Expr:
            return _any([among(source, scale.stand_ins(name, codes)) for name, source in scale.sources.items()])

        nets = {net: named(scale.codes(answers, f"The net {net!r}")) for net, answers in asked.nets.items()}
        return {word: named([code]) for code, word in scale.words.items()}, nets
    columns, options, known = survey.columns, dict[str, Expr](), dict[str, Expr]()
    scales = [Scale.of(survey, [name], levels) for name in names]
    are_ticks = all(len(levels[name]) <= 1 for name in names)
    for answer in asked.selected or ():
        if all(scale.find(answer) is None and not scale.is_elsewhere(level_label(answer)) for scale in scales):
            scales[0].codes([answer], "selected")
    for name, scale, words in zip(names, scales, _split_wordings(columns, names)[1], strict=True):
        codes = _chosen_codes(asked, scale, name, are_ticks)
        # Some exports put an option's words in its one value, or in that value's label.
        only = scale.words[codes[0]] if [*codes] == [*scale.words] and len(codes) == 1 else "1"
        is_named = words == columns.title(name) and folded(only) not in (*YES, "1", "x") and number_of(only) is None
        words = only if is_named and only not in options else words
        options[words] = among(scale.sources[name], scale.stand_ins(name, codes))
        known |= dict.fromkeys((columns.title(name), words), options[words])
    for net, wanted in asked.nets.items():
        if unknown := [option for option in wanted if option not in known]:
            hint = suggestion(unknown[0], known)
            raise SurveyError(f"The net {net!r} has {listing(unknown)}, which is none of the set's options. {hint}")
    return options, {net: _any([known[str(option)] for option in wanted]) for net, wanted in asked.nets.items()}


def _several_answers(asked: Question, survey: Survey, names: Sequence[str], levels: Mapping[str, pl.Series]) -> Block:
    columns, (options, nets) = survey.columns, _options(asked, survey, names, levels)
    options, name = options or {"(no answers)": ~TRUE}, _set_name(asked, survey.columns, names)
    base, words = {
        "answered": (_any([*map(columns.present, names)]), "those who answered"),
        "any": (_any([*options.values()]), "those who chose any"),
        "all": (TRUE, "all"),
    }[asked.base]
    lines = [
        Line(name, answer, tuple(names), Item(Expr("when", base, when(chosen, 1.0), NULL), (1.0,)), rows is nets)
        for rows in (options, nets)
        for answer, chosen in rows.items()
    ]
    note = f"Several answers could be given, so the percentages may sum to over 100. Base: {words}."
    return Block(_set_title(asked, name, _split_wordings(columns, names)[0]), [("", lines)], [note])


def _of_question(
    asked: Question, survey: Survey, names: Sequence[str], levels: Mapping[str, pl.Series]
) -> Iterator[Block]:
    columns = survey.columns
    if asked.kind == "multiple":
        yield _several_answers(asked, survey, names, levels)
    elif asked.kind == "grid":
        scale, (stem, items) = Scale.of(survey, names, levels), _split_wordings(columns, names)
        lines, notes = zip(*(_single_answers(asked, scale, name) for name in names), strict=True)
        title = _set_title(asked, _set_name(asked, columns, names), stem)
        yield Block(title, [*zip(items, lines, strict=True)], [*dict.fromkeys(note for part in notes for note in part)])
    else:
        for name in names:
            part, said = _single_answers(asked, Scale.of(survey, [name], levels), name)
            yield Block(asked.title or _named_wording(columns, columns.title(name)), [("", part)], said)


def _named_wording(columns: Columns, name: str) -> str:
    wording = columns.labels.question(name)
    return wording if wording.lower().startswith(name.lower()) else f"{name}. {wording}"


def _of_statistic(survey: Survey, request: Request) -> Block:
    (statistic, names), columns = request, survey.columns
    targets = [target for _, target in targets_of(survey, [request])]
    term, lines = targets[0].term or statistic.kind, []
    for target in targets:
        what = Item(target.values[0]) if type(statistic) is Mean else (statistic, target)
        answer = heading_of(target.statistic, target.level and columns.labels.word(names[0], target.level))
        lines.append(Line(term, answer, names, what))
    return Block(_named_wording(columns, term), [("", lines)])


def blocks_of(survey: Survey, wanted: Sequence[tuple[Question | Statistic, Sequence[str]]]) -> list[Block]:
    """The tables, from one pass for all the questions' answers. Each request comes with its columns."""
    columns, blocks = survey.columns, list[Block]()
    names = [*dict.fromkeys(name for asked, names in wanted if isinstance(asked, Question) for name in names)]
    pairs = [(columns.key(name), columns.present(name)) for name in names]
    levels = dict(
        zip(names, survey.engine.levels(pairs, survey.domain, MOST_ANSWERS + 1) if pairs else (), strict=True)
    )
    for asked, used in wanted:
        if isinstance(asked, Question):
            blocks += _of_question(asked, survey, used, levels)
        else:
            blocks.append(_of_statistic(survey, (asked, tuple(used))))
    return blocks
