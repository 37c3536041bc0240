"""What a model has that can be set or saved, and what is saved unless the user says otherwise."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from jaxode.sbml.description import Description, Quantity
from jaxode.sbml.dynamics import ModelDynamics
from jaxode.sbml.equations import Species, id_of_symbol
from jaxode.sbml.evaluation import Evaluator
from jaxode.sbml.formulas import TIME
from jaxode.sbml.resolving import at_start

EVERYTHING = "all"  # As `select`, unless the model has such an id.
_LISTED = 6  # How many ids a line of a description names.


class Inventory:
    """A model's symbols, as the user sees them.

    Attributes:
        start: The definition of each symbol at the start, if no parameter is given.
        outputs: The symbols that can be saved.
        settable: The symbols that can be given a value.
        unset: The species, compartments and other states that the equations need, but that have no value in the file.
    """

    def __init__(self, dynamics: ModelDynamics) -> None:
        equations = dynamics.equations
        self.dynamics = dynamics
        self.equations = equations
        self.naming = equations.naming
        self.start = at_start(equations, given=())
        needed = [*dynamics.states, *equations.formulas.symbols(*dynamics.needed)]
        self.unset = self.start.missing([self.start.of(symbol) for symbol in needed])
        may_be_given = {*equations.species, *equations.compartments, *dynamics.states}
        self.start.refuse(symbol for symbol in self.unset if symbol not in may_be_given)
        of_species = [symbol for species in equations.species.values() for symbol in species.symbols]
        self.outputs = [*of_species, *equations.quantities, *equations.reactions]
        ruled = {dynamics.held(symbol) for symbol in equations.rules}
        self.settable = {x for x in (*of_species, *equations.quantities) if dynamics.held(x) not in ruled}

    @cached_property
    def parameters(self) -> dict[str, float]:
        """The values in the file that can be set, and that no initial assignment replaces."""
        values = self.equations.values
        return {symbol: values[symbol] for symbol in values if symbol in self.start.leaves and symbol in self.settable}

    @cached_property
    def selection(self) -> tuple[str, ...]:
        """What is saved by default: each species that changes; or if none does, the other quantities that do."""
        changing = self._changing(self._species) or self._changing(self.equations.quantities)
        return tuple(filter(self._is_defined, changing))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """Each species, parameter and compartment that changes, and each other state; or all, if nothing changes."""
        symbols = [*self._species, *self.equations.quantities]
        return tuple(filter(self._is_defined, self._changing(symbols) or symbols))

    @cached_property
    def left_out(self) -> tuple[str, ...]:
        """The states that are not in the `selection`; or all the `variables`, if the selection is empty."""
        saved = set(map(self.dynamics.held, self.selection))
        return tuple(x for x in self.dynamics.states if x not in saved) if saved else self.variables

    @cached_property
    def _species(self) -> list[str]:
        """The symbol to save for each species: its concentration; or its amount, if its compartment has no size."""
        species = self.equations.species.values()
        return [own.concentration if self._is_defined(own.concentration) else own.amount for own in species]

    def _changing(self, symbols: Iterable[str]) -> list[str]:
        """List the symbols that depend on the time or on a state."""
        formulas = self.equations.formulas
        running = self.dynamics.running
        moving = {TIME, *self.dynamics.states}
        return [symbol for symbol in symbols if moving.intersection(formulas.symbols(running.of(symbol)))]

    def _is_defined(self, symbol: str) -> bool:
        """Tell whether a symbol has an initial value in a solve, by which time all that is `unset` has been given."""
        return set(self.start.missing([self.start.of(symbol)])) <= set(self.unset)

    def checked_selection(self, select: str | Sequence[str] | None) -> dict[str, str]:
        """Return the id for each key of the results. A key is what the user asked for: an id, or a name."""
        if select is None:
            select = self.selection
        keys = [select] if isinstance(select, str) else select
        chosen: dict[str, str] = {}
        for key in keys:
            if key == EVERYTHING and key not in self.outputs:
                chosen |= {symbol: symbol for symbol in self.variables}
                continue
            chosen[key] = self.naming.id_of(key)
            if chosen[key] not in self.outputs:
                advice = self.naming.nearest(key, self.outputs)
                raise ValueError(f"select names {key!r}, which the model does not have. {advice}")
        return chosen

    def check_parameters(self, parameters: Mapping[str, object] | None) -> None:
        """Refuse ids and names that cannot be set."""
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must be a dict from ids to values; got {parameters!r}.")
        for symbol, key in self.naming.by_id({key: key for key in parameters or {}}).items():
            if symbol in self.settable:
                continue
            if symbol in self.outputs:
                raise ValueError(f"{key!r} cannot be set: a rule or a kinetic law determines it at all times.")
            raise ValueError(f"The model has no parameter {key!r}. {self.naming.nearest(key, sorted(self.settable))}")

    def describe(self) -> Description:
        """Return a summary of the model, and tables of its species, compartments and parameters."""
        equations = self.equations
        summary = self._summary()
        groups = {
            "species": list(map(self._as_in_the_file, equations.species.values())),
            "compartment": equations.compartments,
            "parameter": [symbol for symbol in equations.quantities if symbol not in equations.compartments],
        }
        numbers = {symbol: np.float64(value) for symbol, value in (equations.values | {TIME: 0}).items()}
        point = Evaluator(equations.formulas, numbers, np.dtype(np.float64))
        tables = {heading: [self._row(x, point) for x in symbols] for heading, symbols in groups.items() if symbols}
        title = f"SBML model {equations.name!r}" if equations.name else "SBML model"
        if self.naming.title not in ("", equations.name):
            title += f": {self.naming.title}"
        return Description(title=title, summary=summary, tables=tables)

    def _summary(self) -> dict[str, str]:
        """Return the lines at the top of a description, each by its label."""
        equations = self.equations
        counts = {
            "species": len(equations.species),
            "reactions": len(equations.reactions),
            "events": len(equations.events),
            "states": len(self.dynamics.states),
            "parameters": len(self.parameters),
        }
        summary = {name: f"{count:,}" for name, count in counts.items()}
        if self.naming.time_unit:
            summary["time in"] = self.naming.time_unit
        summary["saves"] = listed(self.selection) or "nothing"
        if self.left_out:
            summary["leaves out"] = f'{listed(self.left_out)}; select "{EVERYTHING}" to save those too'
        if self.unset:
            summary["needs"] = f"a value for {listed(self.unset)}"
        return summary

    def _as_in_the_file(self, species: Species) -> str:
        """Return the one of a species' symbols that the file gives a number for, or else the one that its id means."""
        return next((symbol for symbol in species.symbols if symbol in self.parameters), species.meant)

    def _row(self, symbol: str, point: Evaluator) -> Quantity:
        """Return a symbol's row in a description. `point` holds the file's numbers, at the time 0."""
        formula = self.start.of(symbol)
        equations = self.equations
        held = self.dynamics.held(symbol)
        is_known = all(x in point.symbols for x in equations.formulas.symbols(formula))
        value = float(point.number(formula)) if is_known else math.nan
        meant = equations.species[id_of_symbol(symbol)].meant if symbol in self.dynamics.species else symbol
        causes = {
            "by a rule": held in equations.rules or held in equations.constraints,
            "by an initial assignment": meant in equations.starts,
            "changes": held in self.dynamics.states,
        }
        note = ", ".join(cause for cause, holds in causes.items() if holds)
        text = f"{value:.6g}" if is_known else "none"
        return Quantity(
            id=symbol,
            name=self.naming.names.get(symbol, ""),
            value=text,
            unit=self.naming.units.get(symbol, ""),
            note=note,
        )


def listed(symbols: Sequence[str]) -> str:
    """Name the first few of some symbols."""
    return ", ".join(symbols[:_LISTED]) + (f" and {len(symbols) - _LISTED:,} more" if len(symbols) > _LISTED else "")
