"""Write a parameter table."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path

from jaxode.petab.parameters import Parameter
from jaxode.petab.tables import NUMBER


def write_parameters(path: Path, table: Mapping[str, Parameter], estimates: Mapping[str, float]) -> None:
    """Write all the rows and columns that were read, with new nominal values for some. No half file is left."""
    rows = [
        parameter.row.cells | ({"nominalValue": repr(estimates[name])} if name in estimates else {})
        for name, parameter in table.items()
    ]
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
    return "'" * (cell.startswith(("=", "+", "-", "@")) and not is_numeric) + " ".join(cell.splitlines())
