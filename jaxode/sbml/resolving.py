"""Put rules in place of the symbols that they define, until only states, constants and the time are left."""

from collections.abc import Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from jaxode.sbml.equations import Equations, Species, id_of_symbol
from jaxode.sbml.errors import SBMLError
from jaxode.sbml.formulas import TIME, Formula, Formulas, is_made_up


class Definitions:
    """Formulas for some symbols, with each definition put into those that use it.

    Args:
        formulas: The graph.
        definitions: The formula of each defined symbol, in terms of other defined symbols and of the leaves.
        leaves: The symbols that have a value, and so need no definition. The time is always one.
    """

    def __init__(self, formulas: Formulas, definitions: Mapping[str, Formula], leaves: Collection[str]) -> None:
        self.formulas = formulas
        self.leaves = {TIME, *leaves}
        self._resolved: dict[str, Formula] = {}
        uses = {symbol: formulas.symbols(formula) for symbol, formula in definitions.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = " -> ".join(reversed(error.args[1]))
            raise SBMLError(f"Rules or initial assignments define one another in a circle: {circle}.") from None
        for symbol in filter(definitions.__contains__, order):
            self._resolved[symbol] = formulas.substitute(definitions[symbol], self._resolved)

    def resolve(self, formula: Formula) -> Formula:
        """Write a formula in terms of the leaves, as far as it can be."""
        return self.formulas.substitute(formula, self._resolved)

    def of(self, symbol: str) -> Formula:
        """Return a symbol's formula in terms of the leaves; or the symbol itself, if it has no definition."""
        return self._resolved.get(symbol, self.formulas.symbol(symbol))

    def missing(self, formulas: Iterable[Formula]) -> list[str]:
        """List the symbols that some resolved formulas need, but that have no value."""
        return [symbol for symbol in self.formulas.symbols(*formulas) if symbol not in self.leaves]

    def require(self, formulas: Iterable[Formula]) -> None:
        """Refuse formulas that need a symbol which has no value."""
        self.refuse(self.missing(formulas))

    def refuse(self, missing: Iterable[str]) -> None:
        """Raise an error that says why the first of the `missing` symbols has no value, if there are any."""
        for symbol in missing:
            if is_made_up(symbol):
                raise SBMLError(f"The {symbol[1:-1]} is not defined: an assignment or algebraic rule determines it.")
            raise SBMLError(f"{id_of_symbol(symbol)!r} has no value. Give it one, or an initial assignment or a rule.")


def held_symbol(equations: Equations, name: str) -> str:
    """Return the symbol under which a species is stored: its amount, unless a rule determines its concentration."""
    meant = equations.species[name].meant
    has_rule = meant in equations.rules or meant in equations.rates or meant in equations.constraints
    return meant if has_rule else name


def while_running(equations: Equations) -> Definitions:
    """Define each symbol during a solve. The leaves are the states and the constants."""
    definitions = dict(equations.rules)
    leaves = list(equations.quantities)
    for name, species in equations.species.items():
        held = held_symbol(equations, name)
        other = species.concentration if held == name else name
        definitions[other] = equations.conversion(species, other)
        leaves.append(held)
    return Definitions(equations.formulas, definitions, [leaf for leaf in leaves if leaf not in definitions])


def at_start(equations: Equations, given: Collection[str]) -> Definitions:
    """Define each symbol at the start. The leaves are the `given` symbols, and those that have a number in the file."""
    assignments = equations.starts | equations.rules
    definitions = {symbol: formula for symbol, formula in assignments.items() if symbol not in given}
    from_file = [symbol for symbol in equations.values if symbol not in definitions]
    leaves = {*given, *equations.constraints, *from_file}
    definitions = {symbol: formula for symbol, formula in definitions.items() if symbol not in equations.constraints}
    for species in equations.species.values():
        # What the user gives comes before all that the file says, but for an algebraic rule.
        source = _source_at_start(equations, species, [equations.constraints, given, definitions, equations.values])
        other = species.concentration if source == species.amount else species.amount
        definitions[other] = equations.conversion(species, other)
        leaves.discard(other)
    return Definitions(equations.formulas, definitions, leaves)


def _source_at_start(equations: Equations, species: Species, groups: Iterable[Collection[str]]) -> str:
    """Return the one of a species' two symbols from which the other follows at the start.

    That is the symbol in the first of the `groups` that has either, or else the amount. If a group has both, the one
    that the file did not use is taken for the deliberate one.
    """
    symbols = sorted(species.symbols, key=equations.values.__contains__)
    return next((symbol for group in groups for symbol in symbols if symbol in group), species.amount)
