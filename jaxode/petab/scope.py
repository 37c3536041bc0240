"""What the ids in a problem's tables mean, for one of its models."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from jaxode.petab.expressions import FormulaError, parse
from jaxode.petab.parameters import Parameter
from jaxode.petab.tables import Row
from jaxode.sbml.equations import Equations, id_of_symbol
from jaxode.sbml.formulas import Formula


def read_aliases(rows: Sequence[Row]) -> dict[str, str]:
    """Return the model's id for each id in the mapping table that has one."""
    aliases: dict[str, str] = {}
    for row in rows:
        if (name := row.identifier("petabEntityId")) in aliases:
            raise row.error("petabEntityId", f"{name!r} is listed twice.")
        if row.text("modelEntityId"):
            aliases[name] = row.text("modelEntityId")
    return aliases


def estimated_symbol(name: str) -> str:
    """Name the symbol for the value of an estimated parameter. No id can equal it."""
    return f"(estimate of {name})"


class Scope:
    """Turns the cells of tables into formulas in a model's symbols, and in those of the estimated parameters.

    Args:
        equations: The model.
        parameters: The parameter table, by id.
        aliases: The model's id for each id in the mapping table.

    Attributes:
        symbols: The model's symbol for each id that it has. A species' id means its concentration, unless it has only
            substance units.
        values: The formula for each parameter in the table.
        used: The ids that the model has, or that a cell has named.
    """

    def __init__(self, equations: Equations, parameters: Mapping[str, Parameter], aliases: Mapping[str, str]) -> None:
        self.equations = equations
        self.formulas = equations.formulas
        self.parameters = parameters
        self.symbols = {name: name for name in (*equations.quantities, *equations.reactions)}
        self.symbols |= {name: species.meant for name, species in equations.species.items()}
        self.symbols |= {alias: self.symbols[name] for alias, name in aliases.items() if name in self.symbols}
        self.values = {
            name: self.formulas.symbol(estimated_symbol(name)) if x.free else self.formulas.number(x.nominal)
            for name, x in parameters.items()
        }
        self.used = set(self.symbols)

    def value(self, name: str) -> Formula:
        """Return the formula for a parameter that a cell names, and note that the parameter is used."""
        self.used.add(name)
        return self.values[name]

    def settable(self, row: Row, column: str, name: str) -> str:
        """Return the symbol that an id names, if a table may give it a value."""
        if name not in self.symbols:
            raise row.unknown(column, name, self.symbols, "in the model")
        if (symbol := self.symbols[name]) in self.equations.rules or symbol in self.equations.constraints:
            raise row.error(column, f"{name!r} cannot be set: a rule or a kinetic law determines it at all times.")
        return symbol

    def meaning(self, row: Row, column: str, local: Collection[str], name: str) -> Formula:
        """Return what an id in a cell's formula stands for. The `local` ids serve only as suggestions in an error."""
        # An id in both the model and the parameter table means the table's value, unless the model changes it.
        if name in self.symbols and (name not in self.values or self._changes(self.symbols[name])):
            return self.formulas.symbol(self.symbols[name])
        if name not in self.values:
            known = {*self.symbols, *self.values, *local}
            raise row.unknown(column, name, known, "in the model or the parameter table")
        return self.value(name)

    def _changes(self, symbol: str) -> bool:
        """Tell whether a symbol may change during a solve, so that the parameter table gives only its initial value."""
        equations = self.equations
        is_assigned = any(symbol in event.assignments for event in equations.events)
        return is_assigned or symbol in equations.rates or id_of_symbol(symbol) in equations.species

    def formula(self, row: Row, column: str, meaning: Callable[[str], Formula] | None = None) -> Formula:
        """Parse a cell. By default its ids are those of the model and the parameter table."""
        text = row.text(column)
        row.refuse_comma(column, text)
        try:
            return parse(text, self.formulas, meaning or partial(self.meaning, row, column, ()))
        except FormulaError as error:
            raise row.error(column, str(error)) from None
