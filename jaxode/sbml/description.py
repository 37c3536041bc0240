"""A model's species and parameters as tables, for a terminal or a notebook."""

from dataclasses import dataclass
from html import escape
from typing import NamedTuple

_LONGEST_NAME = 48  # Characters that a column is widened to. A longer name only pushes its own row along.


class Quantity(NamedTuple):
    """A row of a table: a quantity's id, its name, its value at the start, its unit, and what determines it."""

    id: str
    name: str
    value: str
    unit: str
    note: str


@dataclass(frozen=True, repr=False)
class Description:
    """What a model holds. It prints as text, and a notebook shows it as tables.

    Attributes:
        title: The first line.
        summary: Counts, and what is saved.
        tables: The rows of each kind of quantity.
    """

    title: str
    summary: dict[str, str]
    tables: dict[str, list[Quantity]]

    def text(self, most_rows: int | None = None) -> str:
        """Return the description as text, with up to `most_rows` rows in each table; by default, with all."""
        lines = [self.title, *(f"  {name:10} {text}" for name, text in self.summary.items())]
        for heading, rows in self.tables.items():
            shown = rows[:most_rows]
            lines += ["", *_aligned(heading, shown)]
            if len(shown) < len(rows):
                lines.append(f"  and {len(rows) - len(shown):,} more, which describe() lists")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        """Return the description as HTML, for a notebook. A long table scrolls."""

        def row(tag: str, cells: tuple[str, ...]) -> str:
            inner = "".join(f"<{tag} style=text-align:left>{escape(cell)}</{tag}>" for cell in cells)
            return f"<tr>{inner}</tr>"

        summary = "".join(row("td", pair) for pair in self.summary.items())
        parts = [f"<p><b>{escape(self.title)}</b></p><table>{summary}</table>"]
        for heading, rows in self.tables.items():
            head = row("th", (heading, "name", "value", "unit", ""))
            body = "".join(row("td", own) for own in rows)
            table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
            parts.append(f'<div style="max-height:24em;overflow:auto">{table}</div>')
        return "".join(parts)


def _aligned(heading: str, rows: list[Quantity]) -> list[str]:
    """Return the lines of a table, under a header. A column that is empty in every row is left out."""
    header = Quantity(id=heading, name="name", value="value", unit="unit", note="")
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    widths = [min(max(map(len, column)), _LONGEST_NAME) for column in columns]
    return ["  " + "  ".join(map(str.ljust, cells, widths)).rstrip() for cells in zip(*columns, strict=True)]
