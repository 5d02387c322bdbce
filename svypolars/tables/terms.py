"""A fit's coefficients in a reader's words, and which of them are effects whose exponentials are ratios."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from svypolars.equations.fits.fit import Fit
from svypolars.equations.indexed import Indexed
from svypolars.expressions.coding import Factor, ModelColumn, term_label
from svypolars.expressions.tree import columns_in
from svypolars.expressions.variables import Variable
from svypolars.labels import Labels
from svypolars.models.ordinal import OrdinalFit

TIMES = " × "
Role = Literal["effect", "baseline", "other"]


class Wording(NamedTuple):
    """How a coefficient is shown: a `level` under the `title` of its term, after any `reference` level.

    Only an effect's exponential is a ratio. A baseline is an intercept or a threshold.
    """

    title: str
    level: str | None = None
    reference: str | None = None
    role: Role = "other"
    names: tuple[frozenset[str], ...] = ()
    """For each variable of its term, the names that a user may call it by."""

    def __str__(self) -> str:
        return self.title if self.level is None else f"{self.title}: {self.level}"


class Names(NamedTuple):
    """What variables and levels are called: by any labels, unless `given` has a variable's name or "name: level"."""

    labels: Labels
    given: Mapping[str, str]

    def variable(self, variable: Variable) -> str:
        """Its wording."""
        return self.given.get(variable.label) or self.labels.question(variable.label)

    def level(self, variable: Variable, code: str) -> str:
        """The words of one of its levels."""
        word = variable.words.get(code, code)
        return self.given.get(f"{variable.label}: {code}") or self.given.get(f"{variable.label}: {word}") or word


def _of_column(
    column: ModelColumn, variables: Sequence[Variable], factors: Mapping[str, Factor], names: Names
) -> Wording:
    """`variables` are those of the column's term, in order."""
    by_code = {(factor.variable.label, factor.table.code): factor for factor in factors.values()}
    levels, numbers = iter(column.levels), iter(column.numbers)
    parts, references, curved = [], [], False
    for variable in variables:
        if variable.categorical:
            code, position = next(levels)
            labels = dict(by_code[variable.label, code].labelled())
            parts.append(names.level(variable, labels[position]))
            if f"{variable.label}[T.{labels[position]}]" in column.name:
                references.append(names.level(variable, next(iter(labels.values()))))
        elif (number := next(numbers)) in variable.curve:
            kind = "polynomial" if variable.label.startswith("poly") else "spline"
            parts.append(f"{kind} column {variable.curve.index(number) + 1}")
            curved = True
    # A factor that keeps all its levels takes the intercept's place.
    role: Role = "effect" if (column.numbers or references) and not curved else "other"
    reference = references[0] if references and len(variables) == 1 else None
    known = tuple(frozenset([variable.label, *columns_in([variable.value])]) for variable in variables)
    return Wording(TIMES.join(map(names.variable, variables)), TIMES.join(parts) or None, reference, role, known)


def _of_fit(fit: Fit, names: Names) -> Iterator[tuple[str, Wording]]:
    model, request = fit._solution.model, fit._request
    if not isinstance(model, Indexed):
        return
    terms = {
        term_label(term, formula.variables): [formula.variables[key] for key in term]
        for formula in request.terms
        for term in formula.terms
    }
    for index in model.indices:
        prefix = "" if "level" in model.labels else index.prefix
        of_response = index.source is not None and index.source < len(request.responses)
        for column in index.columns:
            wording = Wording(column.name, role="baseline" if of_response else "other")
            if column.numbers or column.levels:
                wording = _of_column(column, terms[column.term], fit._factors, names)
            role = wording.role if of_response else "other"
            yield prefix + column.name, wording._replace(title=f"{prefix} {wording.title}".lstrip(), role=role)
    if isinstance(fit, OrdinalFit):
        for name in model.names[1 - len(fit.levels) :]:
            words = request.responses[0].words
            between = " | ".join(words.get(code, code) for code in name.split("|")) if words else name
            yield name, Wording("threshold", between, role="baseline")


def wordings(fit: Fit, rename: Mapping[str, str] | None = None) -> dict[str, Wording]:
    """The wording of each value in the `term` column of the fit's table. `rename` may have those values too."""
    names = Names(fit._labels, rename or {})
    known = {name: Wording(name) for name in fit._ordinary[0]._solution.model.labels["term"] if name}
    known |= {name: wording for each in fit._ordinary for name, wording in _of_fit(each, names)}
    for name in known.keys() & names.given.keys():
        known[name] = known[name]._replace(**{"title" if known[name].level is None else "level": names.given[name]})  # type: ignore[arg-type]
    return known
