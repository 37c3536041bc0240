"""The names and units that a model gives its parts. A name that only one part has stands for that part's id."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from jaxode.sbml.errors import nearest
from jaxode.sbml.reading import libsbml
from jaxode.sbml.units import Unit, Units, quotient, spelled

Item = TypeVar("Item")


@dataclass
class Naming:
    """What a model calls its symbols.

    Attributes:
        title: The model's own name.
        time_unit: The unit of its time; empty if it gives none.
        names: The name of each symbol that has one. That of a concentration is in brackets, like its id.
        units: The unit of each symbol; empty if it has none. Every symbol is a key, so this also tells ids from names.
    """

    title: str = ""
    time_unit: str = ""
    names: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    @staticmethod
    def of(model: "libsbml.Model") -> "Naming":
        """Read the names and units of a flat model."""
        units = Units(model)
        naming = Naming(title=_tidy(model.getName()), time_unit=_tidy(spelled(units.default("time"))))
        for compartment in model.getListOfCompartments():
            naming._add(compartment.getId(), compartment.getName(), units.of_size(compartment))
        for parameter in model.getListOfParameters():
            naming._add(parameter.getId(), parameter.getName(), units.named(parameter.getUnits()))
        for species in model.getListOfSpecies():
            name = _tidy(species.getName())
            amount = units.of_amount(species)
            size = units.of_size(model.getCompartment(species.getCompartment()))
            naming._add(species.getId(), name, amount)
            naming._add(f"[{species.getId()}]", name and f"[{name}]", quotient(amount, size))
        for reaction in model.getListOfReactions():
            naming._add(reaction.getId(), reaction.getName(), units.of_flux())
            for local in local_parameters(reaction):
                name = f"{_tidy(reaction.getName()) or reaction.getId()}.{_tidy(local.getName()) or local.getId()}"
                naming._add(f"{reaction.getId()}.{local.getId()}", name, units.named(local.getUnits()))
        return naming

    def _add(self, symbol: str, name: str, unit: Unit | None) -> None:
        """Note a symbol's unit, and its name unless that is empty or the same as the symbol."""
        self.units[symbol] = _tidy(spelled(unit))
        if _tidy(name) not in ("", symbol):
            self.names[symbol] = _tidy(name)

    @cached_property
    def _symbols_by_name(self) -> dict[str, list[str]]:
        """For each name, all the symbols that have it."""
        symbols = defaultdict(list)
        for symbol, name in self.names.items():
            symbols[name].append(symbol)
        return dict(symbols)

    def id_of(self, key: str) -> str:
        """Return the id for a name, or refuse one that is shared. An id, or anything unknown, stays as it is."""
        if not isinstance(key, str) or key in self.units:
            return key
        symbols = self._symbols_by_name.get(_tidy(key), [key])
        if len(symbols) > 1:
            raise ValueError(f"The name {key!r} is ambiguous. Give one of the ids {', '.join(map(repr, symbols))}.")
        return symbols[0]

    def by_id(self, values: Mapping[str, Item]) -> dict[str, Item]:
        """Replace the names among a dict's keys by ids."""
        keys: dict[str, str] = {}
        for key in values:
            if (earlier := keys.setdefault(self.id_of(key), key)) != key:
                raise ValueError(f"{earlier!r} and {key!r} are the same quantity; give it once.")
        return {symbol: values[key] for symbol, key in keys.items()}

    def label(self, symbol: str) -> str:
        """Return what to call a symbol in a picture: its name, along with its id if the name alone would not do."""
        name = self.names.get(symbol)
        if name is None:
            return symbol
        is_unambiguous = len(self._symbols_by_name[name]) == 1 and name not in self.units
        return name if is_unambiguous else f"{name} ({symbol.strip('[]')})"

    def nearest(self, key: str, symbols: Collection[str]) -> str:
        """Return a sentence that suggests the ids and names, among some symbols', that are most like a key."""
        return nearest(str(key), [*symbols, *dict.fromkeys(self.names[x] for x in symbols if x in self.names)])


def local_parameters(reaction: "libsbml.Reaction") -> list["libsbml.Parameter"]:
    """List the parameters of a reaction's kinetic law, in any level of SBML. There are none if it has no law."""
    law = reaction.getKineticLaw()
    return [] if law is None else [law.getParameter(k) for k in range(law.getNumParameters())]


def _tidy(text: str) -> str:
    """Put a name on one line, without any character that a terminal would act on."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
