"""Give a model inputs through which every condition can be applied at the start, so that all run as one batch.

The initial value of each symbol that the tables set becomes an input. Where only some conditions set it, a second
input says whether this one does. If one of two conditions sets k to 3, the model gets the initial assignment

    k = (value of k) if (k is set) else the model's own initial value,

and the inputs are (3, 1) for that condition and (0, 0) for the other.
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
from jaxode.sbml.equations import Equations, id_of_symbol
from jaxode.sbml.formulas import TIME, Formula
from jaxode.sbml.resolving import at_start
from jaxode.sbml.system import Constants, ModelFunctions


class ModelValues(NamedTuple):
    """The whole state of a model, and its constants."""

    state: Array
    constants: Constants


class Beginnings:
    """Changes a model's equations, so that it can begin with any of some periods.

    Args:
        scope: The model and the parameter table.
        estimates: The estimated parameters.
        firsts: The periods that it must be able to begin with.
        later: The changes that are made to a model which is already running. Their targets become inputs too, so that
            they are not built into the code.

    Attributes:
        traced: The symbols of the inputs that may have a derivative.
        known: The symbols of the other inputs.
    """

    def __init__(self, scope: Scope, estimates: Estimates, firsts: Sequence[Period], later: Sequence[Changes]) -> None:
        equations = scope.equations
        formulas = scope.formulas
        self._times = np.array([0.0 if np.isinf(period.start) else period.start for period in firsts])
        for name, parameter in scope.parameters.items():
            if name in scope.symbols:
                _set_start(equations, scope.settable(parameter.row, "parameterId", name), scope.values[name])

        # A column holds one input's formula for each of the first periods. Each estimated parameter is an input.
        columns = {symbol: [formulas.symbol(symbol)] * len(firsts) for symbol in estimates.places}
        are_traced = set(columns)
        given = self._first_values(equations, estimates, firsts)
        set_later = {target for changes in later for target, _ in changes}
        set_later_by_formula = {target for changes in later for target, value in changes if formulas.symbols(value)}
        for target in sorted(set_later.union(_constant_species_in(equations, set_later), *given)):
            value = f"(value of {target})"
            is_set = f"({target} is set)"
            columns[value] = [changes.get(target, formulas.number(0)) for changes in given]
            if target in set_later_by_formula or formulas.symbols(*columns[value]):
                are_traced.add(value)
            start = formulas.symbol(value)
            if not all(target in changes for changes in given):
                columns[is_set] = [formulas.number(target in changes) for changes in given]
                start = formulas.apply("if", formulas.symbol(is_set), start, _own_start(equations, target))
            _set_start(equations, target, start)

        def table(symbols: Sequence[str]) -> FormulaArray:
            """Return the formulas of some inputs, shaped (periods, inputs)."""
            cells = np.reshape([columns[symbol] for symbol in symbols], (len(symbols), len(firsts))).T
            return FormulaArray(formulas, estimates, cells)

        used = set(formulas.symbols(*equations.starts.values()))
        self.traced = [symbol for symbol in columns if symbol in used and symbol in are_traced]
        self.known = [symbol for symbol in columns if symbol in used and symbol not in are_traced]
        self._traced_inputs = table(self.traced)
        self._known_inputs = table(self.known)

    def _first_values(
        self, equations: Equations, estimates: Estimates, firsts: Sequence[Period]
    ) -> list[dict[str, Formula]]:
        """Return each period's changes as formulas of the estimated parameters alone, by target.

        A symbol of the model in a change stands for the initial value that the model itself gives that symbol.
        """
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
        """Return the model at the start of each period, before any of its events.

        `values` holds the estimated parameters. Each array of the result has a first axis over the periods.
        """
        traced = self._traced_inputs(values)
        known = self._known_inputs(values)
        state, constants = jax.vmap(system.begin)(self._times.astype(values.dtype), traced, known)
        return ModelValues(state=jnp.asarray(state), constants=constants)


def _constant_species_in(equations: Equations, compartments: Collection[str]) -> set[str]:
    """Return the concentrations, in some compartments, that no rule or reaction changes.

    Their amounts must not be built into the code, since resizing the compartment changes those.
    """
    determined = {*equations.rates, *equations.rules, *equations.constraints}
    species = (x for x in equations.species.values() if x.size in compartments and x.meant == x.concentration)
    return {x.meant for x in species if determined.isdisjoint((x.amount, x.concentration))}


def _spellings(equations: Equations, symbol: str) -> tuple[str, ...]:
    """Return a species' amount and concentration, or any other symbol alone."""
    species = equations.species.get(id_of_symbol(symbol))
    return (symbol,) if species is None else species.symbols


def _set_start(equations: Equations, symbol: str, formula: Formula) -> None:
    """Replace a symbol's initial value or its initial assignment."""
    for spelling in _spellings(equations, symbol):
        equations.values.pop(spelling, None)
    equations.starts[symbol] = formula


def _own_start(equations: Equations, symbol: str) -> Formula:
    """Return the formula for the initial value that the model itself gives a symbol."""
    formulas = equations.formulas
    if symbol in equations.starts:
        return equations.starts[symbol]
    for spelling in filter(equations.values.__contains__, _spellings(equations, symbol)):
        number = formulas.number(equations.values[spelling])
        if spelling == symbol:
            return number
        conversion = equations.conversion(equations.species[id_of_symbol(symbol)], symbol)
        return formulas.substitute(conversion, {spelling: number})
    # The model gives none. With the space this is a new symbol, which is refused by that name if it is needed.
    return formulas.symbol(f"{id_of_symbol(symbol)} ")
