"""Apply a condition to a model that is already running, between one period of an experiment and the next."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.petab.conditions import ModelValues
from jaxode.petab.experiments import Changes
from jaxode.petab.lookup import Estimates, FormulaArray
from jaxode.sbml.dynamics import ModelDynamics
from jaxode.sbml.equations import Species, id_of_symbol
from jaxode.sbml.evaluation import Evaluator, stacked
from jaxode.sbml.formulas import is_made_up
from jaxode.sbml.system import Constants, ModelFunctions, Vector


class _Update(NamedTuple):
    """A new value for a symbol, and whether this period sets it. All periods run the same code."""

    is_set: Array
    value: Array


def needed_to_change(dynamics: ModelDynamics, later: Sequence[Changes]) -> set[str]:
    """Return the symbols of a model whose values are read or written when it is changed while it runs."""
    targets = {target for changes in later for target, _ in changes}
    read = set(dynamics.formulas.symbols(*(value for changes in later for _, value in changes)))
    return {symbol for symbol in targets | read if not is_made_up(symbol)}


class Interventions:
    """Changes to a running model, for an array of periods.

    Args:
        system: The model, with all that `needed_to_change` names among its outputs.
        estimates: The estimated parameters.
        periods: The changes in each period, by experiment and by period.
        resized: Compartments whose species keep their concentrations even if no change names the compartment.

    Attributes:
        targets: The symbols that any period sets.
        lookup: The new values, shaped (experiments, periods, targets).
        is_set: Whether each period sets each target, in the same shape.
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
        self.targets = sorted({target for row in periods for changes in row for target, _ in changes})
        shape = (len(periods), len(periods[0]), len(self.targets))
        resolve = system.dynamics.running.resolve
        zero = system.formulas.number(0)
        given = [dict(changes) for row in periods for changes in row]
        cells = [[resolve(changes.get(target, zero)) for target in self.targets] for changes in given]
        flags = [[target in changes for target in self.targets] for changes in given]
        self.lookup = FormulaArray(system.formulas, estimates, np.reshape(cells, shape))
        self.is_set = np.array(flags, bool).reshape(shape)

    def apply(
        self, values: Array, t: Array, before: ModelValues, renewed: Constants | None, indices: Array, is_set: Array
    ) -> ModelValues:
        """Return the model after one period's changes.

        A species keeps its concentration as its compartment is resized, unless its id means its amount.

        Args:
            values: The values of the estimated parameters.
            t: The start of the period.
            before: The model just before it. The new values are computed from this.
            renewed: New values for the constants that the period does not set; or None, to keep the old ones.
            indices: The period's entries of `lookup.indices`, shaped (targets,).
            is_set: The period's entries of `is_set`, shaped (targets,).
        """
        system = self.system
        dynamics = system.dynamics
        old = system.point(t, before.state, before.constants)
        given = self.lookup.sources(values, old)[indices] if self.targets else jnp.zeros(0)
        updates = {target: _Update(is_set=is_set[k], value=given[k]) for k, target in enumerate(self.targets)}
        model = before if renewed is None else self._renewed(before, renewed)

        # First come the symbols that are stored as they are, which include the compartments' sizes.
        direct = {symbol: update for symbol, update in updates.items() if dynamics.held(symbol) == symbol}
        model = self._assigned(model, direct)

        # Then come the amounts that follow from a concentration and a new size.
        new = system.point(t, model.state, model.constants)
        amounts = {
            species.amount: self._amount(species, updates, old, new)
            for species in dynamics.equations.species.values()
            if self._needs_conversion(species, updates)
        }
        return self._assigned(model, amounts)

    def _needs_conversion(self, species: Species, targets: Collection[str]) -> bool:
        """Tell whether a species is stored as an amount that must follow a change of its concentration or its size."""
        system = self.system
        means_concentration = species.meant != species.amount
        is_held_as_amount = system.dynamics.held(species.meant) == species.amount
        is_affected = species.meant in targets or species.size in targets or species.size in self._resized
        if not (means_concentration and is_held_as_amount and is_affected):
            return False
        return species.amount in (*system.states, *system.traced, *system.known)

    def _amount(self, species: Species, updates: Mapping[str, _Update], old: Evaluator, new: Evaluator) -> _Update:
        """Return the update S = [S] V of a species' amount, with the new size V, and with the given or the old [S]."""
        size = self.system.dynamics.size_of(species.meant)
        not_set = (jnp.bool(False), 0)
        is_given, given = updates.get(species.meant, not_set)
        concentration = jnp.where(is_given, given, old.symbols[species.amount] / old.number(size))
        is_size_given, _ = updates.get(species.size or "", not_set)
        is_changed = is_given | is_size_given | (species.size in self._resized)
        return _Update(is_set=is_changed, value=concentration * new.number(size))

    def _renewed(self, model: ModelValues, renewed: Constants) -> ModelValues:
        """Replace a model's constants. A species that nothing changes is one of them, but keeps its value."""
        species = self.system.dynamics.equations.species

        def but_for_species(symbols: Sequence[str], old: Vector, new: Vector) -> Array:
            is_species = np.array([id_of_symbol(symbol) in species for symbol in symbols], bool)
            return jnp.where(is_species, old, new)

        constants = Constants(
            traced=but_for_species(self.system.traced, model.constants.traced, renewed.traced),
            known=but_for_species(self.system.known, model.constants.known, renewed.known),
        )
        return ModelValues(state=model.state, constants=constants)

    def _assigned(self, model: ModelValues, updates: Mapping[str, _Update]) -> ModelValues:
        """Apply updates to the states and the constants that they name."""

        def updated(symbols: Sequence[str], vector: Array) -> Array:
            places = [k for k, symbol in enumerate(symbols) if symbol in updates]
            if not places:
                return vector
            own = [updates[symbols[k]] for k in places]
            is_set = jnp.stack([update.is_set for update in own])
            values = stacked([update.value for update in own], vector.dtype)
            chosen = jnp.where(is_set, values, vector[np.array(places)])
            return vector.at[np.array(places)].set(chosen)

        system = self.system
        traced, known = map(jnp.asarray, model.constants)
        return ModelValues(
            state=updated(system.states, model.state),
            constants=Constants(traced=updated(system.traced, traced), known=updated(system.known, known)),
        )
