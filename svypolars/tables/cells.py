"""A cell of a table: its text, which remembers the numbers behind it so that a workbook can store them as numbers."""

from __future__ import annotations

from typing import NamedTuple, Self


class Figure(NamedTuple):
    """One number of a cell as it is shown, between any text such as brackets. Without a `value` it is only text."""

    digits: str
    value: float | None = None
    decimals: int = 0
    before: str = ""
    after: str = ""
    percent: bool = False
    """Whether the value is a share that is shown times 100, with a percent sign."""
    floor: float | None = None
    """Values below it are shown as "less than" it, as small p-values are."""

    def __str__(self) -> str:
        return self.before + self.digits + self.after


class Cell(str):
    """Figures with a space between them, and then any `tag`, such as significance letters.

    A cell is its text wherever text is wanted, and any text can stand for a cell.
    """

    figures: tuple[Figure, ...]
    tag: str

    def __new__(cls, *parts: Figure | str, tag: str = "") -> Self:
        figures = tuple(item for part in parts for item in ((part,) if isinstance(part, Figure) else figures_of(part)))
        cell = super().__new__(cls, " ".join([*map(str, figures), *filter(None, [tag])]))
        cell.figures, cell.tag = figures, tag
        return cell

    def __getnewargs_ex__(self) -> tuple[tuple[Figure, ...], dict[str, str]]:
        return self.figures, {"tag": self.tag}

    def between(self, before: str = "", after: str = "") -> Cell:
        """With text that touches its start and its end, such as brackets or a footnote's mark."""
        figures = [*self.figures]
        figures[0] = figures[0]._replace(before=before + figures[0].before)
        figures[-1] = figures[-1]._replace(after=figures[-1].after + after)
        return Cell(*figures, tag=self.tag)


def figures_of(cell: str) -> tuple[Figure, ...]:
    """The figures of a cell; plain text is one, without a value."""
    return cell.figures if isinstance(cell, Cell) else (Figure(cell),) if cell else ()


def tag_of(cell: str) -> str:
    """A cell's tag; plain text has none."""
    return cell.tag if isinstance(cell, Cell) else ""


def untagged(cell: str) -> str:
    """A cell's text without its tag."""
    return " ".join(map(str, cell.figures)) if isinstance(cell, Cell) and cell.tag else cell


def bracketed(*cells: str) -> Cell:
    """Such as "(1.2, 3.4)"."""
    *first, last = map(Cell, cells)
    return Cell(*(cell.between(after=",") for cell in first), last).between("(", ")")
