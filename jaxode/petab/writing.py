"""Write a parameter table."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path

from jaxode.petab.parameters import Parameter
from jaxode.petab.tables import NUMBER


def write_parameters(path: Path, table: Mapping[str, Parameter], estimates: Mapping[str, float]) -> None:
    """Write all the rows and columns that were read, with the `estimates` as nominal values.

    The file is written under another name and then renamed, so that half a file is never left at `path`.
    """
    rows = []
    for name, parameter in table.items():
        cells = dict(parameter.row.cells)
        if name in estimates:
            cells["nominalValue"] = repr(estimates[name])
        rows.append(cells)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    partial = path.with_name(f"{path.name}.partial")
    with partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        writer.writerows([_as_text(row.get(column, "")) for column in columns] for row in rows)
    os.replace(partial, path)


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from taking some text for a formula. Numbers, and lists of them, stay as they are."""
    is_numeric = all(NUMBER.fullmatch(item.strip()) for item in cell.split(";"))
    looks_like_formula = cell.startswith(("=", "+", "-", "@")) and not is_numeric
    on_one_line = " ".join(cell.splitlines())
    return f"'{on_one_line}" if looks_like_formula else on_one_line
