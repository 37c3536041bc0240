"""Read tab-separated tables as people save them, and say in which file, row and column anything is wrong."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxode.sbml.errors import nearest
from jaxode.sbml.text import MOST_BYTES, decoded

MOST_ROWS = 1_000_000
IDENTIFIER = re.compile(r"[A-Za-z_]\w*", re.ASCII)
NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*,\d+(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
_LONGEST_SHOWN = 80  # Characters of a file's text that a message quotes.
_BINARY_MARKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # How a zip or .xlsx, an .xls and a gzip file begin.


class PEtabError(ValueError):
    """The files are not a sound PEtab problem, or use something that jaxode does not support.

    It is a `ValueError`, whose message names the file; and for a mistake in a table, the row and the column.

    Examples:
        >>> from jaxode import petab
        >>> try:
        ...     petab.load("missing.yaml")
        ... except petab.PEtabError as error:
        ...     print(error)
        'missing.yaml' is not a file.
    """


def shown(text: object) -> str:
    """Quote some text from a file, for a message."""
    if not isinstance(text, str | int | float | None):
        return f"a {type(text).__name__}"
    quoted = repr(text)
    return quoted if len(quoted) <= _LONGEST_SHOWN else f"{quoted[:_LONGEST_SHOWN]}..."


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """Return the text of a file, in whichever encoding it has."""
    if not path.is_file():
        raise PEtabError(f"{str(path)!r} is not a file.")
    with path.open("rb") as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise PEtabError(f"{path} is too large: the limit is {most_bytes // 2**20} MiB.")
    if data.startswith(_BINARY_MARKS):
        raise PEtabError(f"{path} is a workbook or an archive. Save it as plain text, with tabs between the cells.")
    # In UTF-16 without a byte-order mark, just one of the two bytes of a first ASCII character is 0.
    if len(data) > 3 and data[:2].count(0) == 1:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    return decoded(data).lstrip("\ufeff").rstrip("\0\x1a")


@dataclass(frozen=True)
class Row:
    """A row of a table. A column that the table lacks is empty in every row.

    Attributes:
        path: The table's file.
        number: The row's number as a spreadsheet shows it: the header is mostly row 1.
        cells: The text of each cell, by its column's name and without the spaces around it.
    """

    path: Path
    number: int
    cells: dict[str, str]

    def error(self, column: str, reason: str) -> PEtabError:
        """Return an error about a cell."""
        return PEtabError(f"{self.path}, row {self.number}, column {shown(column)}: {reason}")

    def conflicts_with(self, other: "Row") -> bool:
        """Tell whether another row with the same id is a mistake. Only an exact copy in another file is not."""
        return self.path == other.path or self.cells != other.cells

    def text(self, column: str) -> str:
        """Return what a cell holds. NaN is how pandas writes an empty one."""
        text = self.cells.get(column, "")
        return "" if text.lower() == "nan" else text

    def items(self, column: str) -> list[str]:
        """Return the parts of a cell, between semicolons."""
        text = self.text(column).rstrip("; ")
        return [item.strip() for item in text.split(";")] if text else []

    def identifier(self, column: str) -> str:
        """Return a cell's text, which must be a well-formed id."""
        if not IDENTIFIER.fullmatch(text := self.text(column)):
            raise self.error(column, f"an id is letters, digits and _, and begins with no digit; got {shown(text)}.")
        return text

    def reference(self, column: str, known: Collection[str], what: str) -> str:
        """Return a cell's text, which must be one of the `known` ids. `what` they are is for the error: "a model"."""
        if (text := self.text(column)) not in known:
            raise self.unknown(column, text, known, what)
        return text

    def unknown(self, column: str, name: str, known: Collection[str], what: str) -> PEtabError:
        """Return the error that an id is not `what` it should be, with the nearest of the `known` ids."""
        return self.error(column, f"{shown(name)} is not {what}. {nearest(name[:_LONGEST_SHOWN], sorted(known))}")

    def choice(self, column: str, choices: Sequence[str], default: str) -> str:
        """Return the one of the `choices` that a cell holds, in whichever case; or `default` for an empty cell."""
        text = self.text(column) or default
        for choice in choices:
            if choice.lower() == text.lower():
                return choice
        raise self.error(column, f"it must be one of {', '.join(choices)}; got {shown(text)}.")

    def parse(self, column: str, text: str) -> float:
        """Return the number in a `text`, which is all of a cell in this column, or a part of it."""
        self.refuse_comma(column, text)
        if not NUMBER.fullmatch(plain := text.replace("\N{MINUS SIGN}", "-")):
            raise self.error(column, f"it must be a number; got {shown(text)}.")
        return float(plain)

    def refuse_comma(self, column: str, text: str) -> None:
        """Refuse a number with a comma in it."""
        if _DECIMAL_COMMA.fullmatch(text):
            raise self.error(column, f"{shown(text)} holds a comma. Write a decimal point, and do not group digits.")

    def value(self, column: str, is_required: bool = True) -> float:
        """Return the number in a cell; or NaN for an empty one that is not required."""
        if not (text := self.text(column)) and is_required:
            raise self.error(column, "it needs a number.")
        return self.parse(column, text) if text else math.nan


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> list[Row]:
    """Return the rows of a table. The names of its `required` and `optional` columns may be in any case."""
    records = _records(path)
    first, header = next(records, (1, []))
    spellings = {column.lower(): column for column in (*required, *optional)}
    header = [spellings.get(column.lower(), column) for column in header]
    _check_header(header, required, where=f"{path}, row {first}")
    rows: list[Row] = []
    for number, cells in records:
        for k, cell in enumerate(cells):
            if cell and (k >= len(header) or not header[k]):
                raise PEtabError(f"{path}, row {number}, column {k + 1}: {shown(cell)} is in a column with no name.")
        if len(rows) == MOST_ROWS:
            raise PEtabError(f"{path} is too large: the limit is {MOST_ROWS:,} rows.")
        by_column = {column: cell for column, cell in zip(header, cells, strict=False) if column}
        rows.append(Row(path=path, number=number, cells=by_column))
    return rows


def _check_header(header: Sequence[str], required: Sequence[str], where: str) -> None:
    """Refuse a header that lacks a required column, or has a column twice. Errors begin with `where`."""
    for column in required:
        if column not in header:
            is_joined = any(column in re.split(r"[,;\s\"]+", cell) for cell in header)
            advice = "Its cells must be separated by tabs." if is_joined else nearest(column, list(map(shown, header)))
            raise PEtabError(f"{where}: there is no column {column!r}. {advice}")
    seen = set()
    for column in filter(None, header):
        if column in seen:
            raise PEtabError(f"{where}: there are two columns {shown(column)}.")
        seen.add(column)


def _records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each row that is not empty."""
    text = re.sub(r'" +(?=[\t\r\n]|\Z)', '"', read_text(path))  # `csv` refuses spaces after a closing quote.
    reader = csv.reader(io.StringIO(text, newline=""), delimiter="\t", skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, record in enumerate(reader, start=1):
            if any(cells := [cell.strip() for cell in record]):
                yield number, cells
    except csv.Error as error:
        advice = "A cell that begins with a quotation mark must end with one, and none may be over 131,072 characters."
        raise PEtabError(f"{path}, row {number + 1}: it cannot be read ({error}). {advice}") from None
