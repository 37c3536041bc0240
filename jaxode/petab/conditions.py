"""Give a model inputs through which every condition can be applied, so that all run as one batch.

The initial value of each symbol that the tables set becomes an input. Where only some conditions set it, a second
input says whether this one does.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.petab.experiments import Changes, Period
from jaxode.petab.lookup import Estimates, FormulaArray
from jaxode.petab.scope import Scope
from jaxode.sbml.dynamics import ModelDynamics
from jaxode.sbml.equations import Equations
from jaxode.sbml.evaluation import stacked
from jaxode.sbml.formulas import TIME, Formula
from jaxode.sbml.resolving import at_start
from jaxode.sbml.system import Constants, ModelFunctions


class ModelValues(NamedTuple):
    """The state of a model, and its constants."""

    state: Array
    constants: Constants


class Beginnings:
    """Changes a model's equations, so that it can begin with any of some periods.

    Args:
        scope: The model and the parameter table.
        estimates: The estimated parameters.
        firsts: The periods.
        later: The changes that are made to a model which is already running.

    Attributes:
        traced: The inputs that may have a derivative.
        known: The others.
    """

    def __init__(self, scope: Scope, estimates: Estimates, firsts: Sequence[Period], later: Sequence[Changes]) -> None:
        equations, formulas = scope.equations, scope.formulas
        self._times = np.array([0.0 if np.isinf(period.start) else period.start for period in firsts])
        for name, parameter in scope.parameters.items():
            if name in scope.symbols:
                _set_start(equations, scope.settable(parameter.row, "parameterId", name), scope.values[name])
        columns = {name: [formulas.symbol(name)] * len(firsts) for name in estimates.places}
        given = self._first_values(equations, estimates, firsts)
        varies = {target for changes in later for target, value in changes if formulas.symbols(value)}
        are_traced = set(columns)
        changed = {target for changes in later for target, _ in changes}
        for target in sorted(changed.union(_constant_species_in(equations, changed), *given)):
            value = f"(value of {target})"
            is_set = f"({target} is set)"
            columns[value] = [changes.get(target, formulas.number(0)) for changes in given]
            if target in varies or formulas.symbols(*columns[value]):
                are_traced.add(value)
            start = formulas.symbol(value)
            if not all(target in changes for changes in given):
                columns[is_set] = [formulas.number(target in changes) for changes in given]
                start = formulas.apply("if", formulas.symbol(is_set), start, _own_start(equations, target))
            _set_start(equations, target, start)
        used = set(formulas.symbols(*equations.starts.values()))
        self.traced = [name for name in columns if name in used and name in are_traced]
        self.known = [name for name in columns if name in used and name not in are_traced]
        self._inputs = [
            FormulaArray(
                formulas, estimates, np.reshape([columns[name] for name in names], (len(names), len(firsts))).T
            )
            for names in (self.traced, self.known)
        ]

    def _first_values(
        self, equations: Equations, estimates: Estimates, firsts: Sequence[Period]
    ) -> list[dict[str, Formula]]:
        """Write the changes in terms of the estimates. A symbol of the model in one means the model's own start."""
        formulas = equations.formulas
        own = at_start(equations, estimates.places)
        numbers = {symbol: formulas.number(value) for symbol, value in equations.values.items()}
        given = []
        for period, time in zip(firsts, self._times, strict=True):
            resolved = {target: own.resolve(value) for target, value in period.changes}
            own.require(resolved.values())
            leaves = numbers | {TIME: formulas.number(time)}
            given.append({target: formulas.substitute(value, leaves) for target, value in resolved.items()})
        return given

    def __call__(self, system: ModelFunctions, values: Array) -> ModelValues:
        """Return the model at the start of each period, before any of its events."""
        traced, known = (lookup(values) for lookup in self._inputs)
        state, constants = jax.vmap(system.begin)(self._times.astype(values.dtype), traced, known)
        return ModelValues(jnp.asarray(state), constants)


def _constant_species_in(equations: Equations, compartments: Collection[str]) -> set[str]:
    """Return the concentrations that nothing changes. Their amounts must not be built in, since resizing does."""
    determined = {*equations.rates, *equations.rules, *equations.constraints}
    species = (x for x in equations.species.values() if x.size in compartments and x.meant == x.concentration)
    return {x.meant for x in species if determined.isdisjoint((x.amount, x.concentration))}


def _spellings(equations: Equations, symbol: str) -> tuple[str, ...]:
    """Return a species' amount and concentration, or any other symbol alone."""
    species = equations.species.get(symbol.strip("[]"))
    return (symbol,) if species is None else species[:2]


def _set_start(equations: Equations, symbol: str, formula: Formula) -> None:
    """Replace a symbol's initial value or its initial assignment."""
    for spelling in _spellings(equations, symbol):
        equations.values.pop(spelling, None)
    equations.starts[symbol] = formula


def _own_start(equations: Equations, symbol: str) -> Formula:
    """Return the initial value that the model gives a symbol."""
    formulas = equations.formulas
    if symbol in equations.starts:
        return equations.starts[symbol]
    for spelling in filter(equations.values.__contains__, _spellings(equations, symbol)):
        number = formulas.number(equations.values[spelling])
        if spelling == symbol:
            return number
        return formulas.substitute(
            equations.conversion(equations.species[symbol.strip("[]")], symbol), {spelling: number}
        )
    return formulas.symbol(f"{symbol.strip('[]')} ")  # It has no value, and is refused by that name if it is needed.


def needed_to_change(dynamics: ModelDynamics, later: Sequence[Changes]) -> set[str]:
    """Return the symbols of a model whose values are read or written when it is changed while it runs."""
    targets = {target for changes in later for target, _ in changes}
    read = set(dynamics.formulas.symbols(*(value for changes in later for _, value in changes)))
    return {symbol for symbol in targets | read if not symbol.startswith("(")}


class Interventions:
    """Changes to a running model, for an array of periods.

    Args:
        system: The model, with all that `needed_to_change` names among its outputs.
        estimates: The estimated parameters.
        periods: The changes in each, by experiment and by period.
        resized: Compartments whose species keep their concentrations even if no change names the compartment.
    """

    def __init__(
        self,
        system: ModelFunctions,
        estimates: Estimates,
        periods: Sequence[Sequence[Changes]],
        resized: Collection[str],
    ) -> None:
        self.system = system
        self._resized = resized
        dynamics = system.dynamics
        self.targets = sorted({target for row in periods for changes in row for target, _ in changes})
        shape = (len(periods), len(periods[0]), len(self.targets))
        zero = system.formulas.number(0)
        given = [dict(changes) for row in periods for changes in row]
        cells = [[dynamics.running.resolve(x.get(target, zero)) for target in self.targets] for x in given]
        self.lookup = FormulaArray(system.formulas, estimates, np.reshape(cells, shape))
        self.is_set = np.reshape([[target in changes for target in self.targets] for changes in given], shape) > 0

    def apply(
        self, values: Array, t: Array, before: ModelValues, renewed: Constants | None, indices: Array, is_set: Array
    ) -> ModelValues:
        """Make one period's changes, given its entries of `lookup.indices` and `is_set`.

        Constants that it does not set are taken from `renewed`, if that is given. A species keeps its concentration as
        its compartment is resized, unless its id means its amount.
        """
        system = self.system
        dynamics = self.system.dynamics
        old = system.point(t, *before)
        given = self.lookup.sources(values, old)[indices] if self.targets else jnp.zeros(0)
        new = {target: (is_set[k], given[k]) for k, target in enumerate(self.targets)}
        model = before if renewed is None else self._renewed(before, renewed)
        model = self._assigned(model, {x: new[x] for x in new if dynamics.held(x) == x})
        resized = system.point(t, *model)
        amounts = {}
        for species in dynamics.equations.species.values():
            is_sized = species.size in new or species.size in self._resized
            is_held_apart = species.meant != species.amount == dynamics.held(species.meant)
            if is_held_apart and (is_sized or species.meant in new) and self._holds(species.amount):
                size = dynamics.size_of(species.meant)
                no = (jnp.bool(False), 0)
                is_given, concentration = new.get(species.meant, no)
                kept = jnp.where(is_given, concentration, old.symbols[species.amount] / old.number(size))
                is_changed = is_given | new.get(species.size or "", no)[0] | (species.size in self._resized)
                amounts[species.amount] = is_changed, kept * resized.number(size)
        return self._assigned(model, amounts)

    def _renewed(self, model: ModelValues, renewed: Constants) -> ModelValues:
        """Replace a model's constants. A species that nothing changes is one of them, but keeps its value."""
        species = self.system.dynamics.equations.species
        constants = (
            jnp.where(np.array([name.strip("[]") in species for name in names], bool), old, new)
            for names, old, new in zip((self.system.traced, self.system.known), model.constants, renewed, strict=True)
        )
        return ModelValues(model.state, Constants(*constants))

    def _holds(self, symbol: str) -> bool:
        return symbol in (*self.system.states, *self.system.traced, *self.system.known)

    def _assigned(self, model: ModelValues, changes: dict[str, tuple[Array, Array]]) -> ModelValues:
        """Give some symbols new values, each if a flag is set."""

        def assigned(names: Sequence[str], vector: Array) -> Array:
            if not (places := [k for k, name in enumerate(names) if name in changes]):
                return vector
            flags, values = zip(*(changes[names[k]] for k in places), strict=True)
            chosen = jnp.where(jnp.stack(flags), stacked(values, vector.dtype), vector[np.array(places)])
            return vector.at[np.array(places)].set(chosen)

        system = self.system
        (traced, known) = map(jnp.asarray, model.constants)
        return ModelValues(
            assigned(system.states, model.state),
            Constants(assigned(system.traced, traced), assigned(system.known, known)),
        )
