"""What an SBML model says: how each symbol starts, and what determines it from then on.

A species has two symbols, `S` for its amount and `[S]` for its concentration. Its id in a formula means one of them.
A reaction's local parameter is `reaction.k`.
"""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxode.sbml.formulas import Formula, Formulas
from jaxode.sbml.naming import Naming


def id_of_symbol(symbol: str) -> str:
    """Return the id in the file that a symbol belongs to: `S` for `[S]`, and otherwise the symbol itself."""
    return symbol.strip("[]")


# The `repr` of these records, and of `Term`, is part of the digest by which a sweep's store knows its model. See
# `Model._digest` before changing the name of a class or a field, or the order of the fields.


class Species(NamedTuple):
    """The symbols of a species.

    Attributes:
        amount: The symbol of its amount, `S`.
        concentration: The symbol of its concentration, `[S]`.
        size: The symbol of its compartment's size; or None if that has no dimensions and no size.
        meant: The one of the first two that its id means in a formula.
    """

    amount: str
    concentration: str
    size: str | None
    meant: str

    @property
    def symbols(self) -> tuple[str, str]:
        """The symbols of the amount and of the concentration."""
        return self.amount, self.concentration


class ModelEvent(NamedTuple):
    """An event, as SBML describes it.

    Attributes:
        trigger: The event fires when this turns from false to true.
        holds_at_first: Whether the trigger counts as true just before the start, so that it cannot fire there.
        is_persistent: Whether an execution that is waiting goes ahead even if the trigger turns false again.
        uses_trigger_values: Whether the assignments are computed when the event fires, and not when it is executed.
        delay: The time from firing to execution.
        priority: Of the events that are due together, the one with the highest is executed first.
        assignments: The new value of each symbol that it changes.
    """

    trigger: Formula
    holds_at_first: bool
    is_persistent: bool
    uses_trigger_values: bool
    delay: Formula | None
    priority: Formula | None
    assignments: dict[str, Formula]


class Participant(NamedTuple):
    """A species in a reaction.

    Attributes:
        species: The species' id.
        is_product: Whether it is a product, and not a reactant.
        factors: Their product is what one occurrence of the reaction adds to the species' amount.
        changes: Whether the reaction does add that. It does not to a species that is constant or on the boundary.
    """

    species: str
    is_product: bool
    factors: tuple[Formula, ...]
    changes: bool


class Reaction(NamedTuple):
    """What takes part in a reaction, and whether the file calls it reversible."""

    participants: list[Participant]
    is_reversible: bool


@dataclass
class Equations:
    """A model, in terms of symbols.

    Attributes:
        name: The model's id, or else its name.
        formulas: The graph that holds all the formulas.
        values: The initial values that the file gives as numbers.
        starts: The initial assignments.
        rules: What holds at all times: assignment rules, fluxes, and rates of change by their `rate_of` names.
        rates: The rate of each symbol that a rate rule or reactions change.
        constraints: The algebraic rules, each by the symbol that it determines. A rule says that its formula is 0.
        events: The events that have a trigger.
        species: Each species, by its id.
        quantities: The symbols of parameters, compartments and stoichiometries.
        reactions: The ids of the reactions, which are also the symbols of their fluxes.
        schemes: What takes part in each reaction, by the reaction's id.
        compartments: The symbols of the compartments, which are among the `quantities` too.
        naming: The names and units of the symbols.
        term_count: How many of the formulas come from the file. Resolving them adds more.
    """

    name: str
    formulas: Formulas = field(default_factory=Formulas)
    values: dict[str, float] = field(default_factory=dict)
    starts: dict[str, Formula] = field(default_factory=dict)
    rules: dict[str, Formula] = field(default_factory=dict)
    rates: dict[str, Formula] = field(default_factory=dict)
    constraints: dict[str, Formula] = field(default_factory=dict)
    events: list[ModelEvent] = field(default_factory=list)
    species: dict[str, Species] = field(default_factory=dict)
    quantities: list[str] = field(default_factory=list)
    reactions: list[str] = field(default_factory=list)
    schemes: dict[str, Reaction] = field(default_factory=dict)
    compartments: list[str] = field(default_factory=list)
    naming: Naming = field(default_factory=Naming)
    term_count: int = 0

    def symbols_behind(self, formulas: Iterable[Formula], opaque: Container[str] = ()) -> set[str]:
        """Return the symbols that some formulas use, directly or through `rules`. The `opaque` ones are not opened."""
        found = set()
        pending = self.formulas.symbols(*formulas)
        while pending:
            symbol = pending.pop()
            if symbol not in found:
                found.add(symbol)
                if symbol in self.rules and symbol not in opaque:
                    pending += self.formulas.symbols(self.rules[symbol])
        return found

    def conversion(self, species: Species, wanted: str) -> Formula:
        """Return the formula for the `wanted` symbol of a species, from the other: S = [S] V, or [S] = S / V."""
        symbol = self.formulas.symbol
        is_amount = wanted == species.amount
        other = symbol(species.concentration if is_amount else species.amount)
        if species.size is None:
            return other
        return self.formulas.apply("times" if is_amount else "divide", other, symbol(species.size))
