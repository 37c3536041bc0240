"""Put rules in place of the symbols that they define, until only states, constants and the time are left."""

from collections.abc import Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from jaxode.sbml.equations import Equations
from jaxode.sbml.errors import SBMLError
from jaxode.sbml.formulas import TIME, Formula, Formulas


class Definitions:
    """Formulas for some symbols, in terms of one another and of the `leaves`."""

    def __init__(self, formulas: Formulas, definitions: Mapping[str, Formula], leaves: Collection[str]) -> None:
        self.formulas = formulas
        self.leaves = {TIME, *leaves}
        self._resolved: dict[str, Formula] = {}
        try:
            order = list(TopologicalSorter({s: formulas.symbols(x) for s, x in definitions.items()}).static_order())
        except CycleError as error:
            circle = " -> ".join(reversed(error.args[1]))
            raise SBMLError(f"Rules or initial assignments define one another in a circle: {circle}.") from None
        for symbol in filter(definitions.__contains__, order):
            self._resolved[symbol] = formulas.substitute(definitions[symbol], self._resolved)

    def resolve(self, formula: Formula) -> Formula:
        """Write a formula in terms of the leaves, as far as it can be."""
        return self.formulas.substitute(formula, self._resolved)

    def of(self, symbol: str) -> Formula:
        """Likewise for a symbol."""
        return self._resolved.get(symbol, self.formulas.symbol(symbol))

    def missing(self, formulas: Iterable[Formula]) -> list[str]:
        """List the symbols that some resolved formulas need, but that have no value."""
        return [symbol for symbol in self.formulas.symbols(*formulas) if symbol not in self.leaves]

    def require(self, formulas: Iterable[Formula]) -> None:
        """Refuse formulas that need a symbol which has no value."""
        self.refuse(self.missing(formulas))

    def refuse(self, missing: Iterable[str]) -> None:
        """Say why the first of some symbols has no value, if there are any."""
        for symbol in missing:
            if symbol.startswith("("):
                raise SBMLError(f"The {symbol[1:-1]} is not defined: an assignment or algebraic rule determines it.")
            raise SBMLError(f"{symbol.strip('[]')!r} has no value. Give it one, or an initial assignment or a rule.")


def held_symbol(equations: Equations, name: str) -> str:
    """Return the one of a species' symbols from which the other follows: its amount, unless a rule says otherwise."""
    meant = equations.species[name].meant
    return meant if meant in equations.rules or meant in equations.rates or meant in equations.constraints else name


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
    definitions = {symbol: x for symbol, x in (equations.starts | equations.rules).items() if symbol not in given}
    leaves = {*given, *equations.constraints, *(symbol for symbol in equations.values if symbol not in definitions)}
    definitions = {symbol: x for symbol, x in definitions.items() if symbol not in equations.constraints}
    for species in equations.species.values():
        # What the user gives comes first. Of two spellings, the one that the file did not use is the deliberate one.
        pair = sorted(species[:2], key=equations.values.__contains__)
        ranks = (equations.constraints, given, definitions, equations.values)
        known = next((symbol for rank in ranks for symbol in pair if symbol in rank), species.amount)
        other = species.concentration if known == species.amount else species.amount
        definitions[other] = equations.conversion(species, other)
        leaves.discard(other)
    return Definitions(equations.formulas, definitions, leaves)
