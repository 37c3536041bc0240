"""A model as the functions that `solve` takes, for one choice of the parameters that are given.

The solver's state is one vector: the model's own states y, and then the `EventMemory`, if there is anything to watch.

Each constant in the formulas is of one of three kinds, by what its value at the start follows from:

    traced     a given parameter that JAX traces, so that it may need a derivative
    known      given parameters that are all plain numbers, so that it needs none
    built in   only numbers in the file, so that it is a literal in the compiled code

The first two kinds are passed to each function, as `Constants`. For instance, if k1 is traced and the file has the
initial assignment k2 = 2 k1, then k2 is traced too.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxode.algebra.lu import solve_dense
from jaxode.backends.eager import brief_jit
from jaxode.core.layout import is_traced
from jaxode.sbml.dynamics import ModelDynamics
from jaxode.sbml.equations import id_of_symbol
from jaxode.sbml.evaluation import Evaluator, stacked
from jaxode.sbml.event_memory import EventMemory
from jaxode.sbml.events import ModelAtTime
from jaxode.sbml.formulas import TIME, Formula, Value
from jaxode.sbml.resolving import at_start
from jaxode.sbml.whole_numbers import decided_on

_NEWTON_STEPS = 30  # All are always taken. More would reach a root from a poorer guess, and make each reset slower.
_UNKNOWN_SCALE = 1e-15  # For a state that starts at zero, in a model where everything does.
_SCALE_BITS = 8  # Of the typical size's mantissa that are kept, which changes it by 0.2% at most.

Vector = Array | np.ndarray


class Constants(NamedTuple):
    """The values of the constants that follow from given parameters.

    Attributes:
        traced: The values of the symbols in `ModelFunctions.traced`.
        known: The values of the symbols in `ModelFunctions.known`, which need no derivative.
    """

    traced: Vector
    known: Vector


class ModelFunctions:
    """The right-hand side of a model, its event, its outputs and its initial state.

    Args:
        dynamics: The model.
        traced: The given symbols whose values JAX traces.
        known: The given symbols whose values are plain numbers.
        outputs: The symbols that can be saved.
        dtype: The dtype of all the numbers.

    Attributes:
        given_traced: The argument `traced`, whose values `begin` takes.
        given_known: The argument `known`, whose values `begin` takes too.
        traced: The symbols in `Constants.traced`.
        known: The symbols in `Constants.known`.
        states: The symbols of the model's own states y.
        length: The length of y. A solve needs a state, so it is 1 if the model has none.
        start: The definition of each symbol at the start.
        outputs: The formula of each symbol that can be saved.
        f: `f(t, state, constants)` returns the rates.
        observe: `observe(t, state, constants)` returns the outputs, as a vector.
        condition: `condition(t, state, constants)` returns the margins of the events, as `Schedule.condition` does.
        reset: `reset(t, state, constants)` returns the state after the events that are due.
    """

    def __init__(
        self,
        dynamics: ModelDynamics,
        traced: Sequence[str],
        known: Sequence[str],
        outputs: Sequence[str],
        dtype: np.dtype,
    ) -> None:
        equations = dynamics.equations
        self.dynamics = dynamics
        self.given_traced = traced
        self.given_known = known
        self.dtype = dtype
        self.formulas = dynamics.formulas
        self.schedule = dynamics.schedule
        self.states = dynamics.states
        self.length = max(len(self.states), 1)
        self._algebraic_rows = [k for k, symbol in enumerate(self.states) if symbol in equations.constraints]
        self.start = at_start(equations, given={*traced, *known})
        self.outputs = list(map(dynamics.running.of, outputs))
        dynamics.running.require(self.outputs)

        used = self.formulas.symbols(*dynamics.needed, *self.outputs)
        varying = {TIME, *self.states}
        constants = [symbol for symbol in used if symbol not in varying]
        self.start.require(map(self.start.of, [*self.states, *constants]))
        self.traced, self.known, built_in = self._sort_constants(constants)
        self._file_values = {symbol: dtype.type(value) for symbol, value in equations.values.items()}
        in_file = Evaluator(self.formulas, self._file_values, dtype)
        self._built_in = {symbol: in_file.number(self.start.of(symbol)) for symbol in built_in}

        # Each is traced once, however often it is solved.
        self.f = jax.jit(self._f)
        self.observe = jax.jit(self._observe)
        self.condition = jax.jit(self._condition)
        self.reset = jax.jit(self._reset)
        self._begin_by_xla = brief_jit(self._begin)

    def _sort_constants(self, constants: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
        """Sort the constants into the traced, the known and the built-in ones, by what their initial values use."""
        # The starting time and the unknowns of algebraic rules have values only once a solve begins. They count as
        # traced if any given symbol is, and otherwise as known.
        late = {TIME, *self.dynamics.equations.constraints}
        traced_sources = {*self.given_traced, *late} if self.given_traced else set()
        known_sources = {*self.given_known, *late}
        traced = []
        known = []
        built_in = []
        for symbol in constants:
            sources = self.formulas.symbols(self.start.of(symbol))
            if not traced_sources.isdisjoint(sources):
                traced.append(symbol)
            elif not known_sources.isdisjoint(sources):
                known.append(symbol)
            else:
                built_in.append(symbol)
        return traced, known, built_in

    @cached_property
    def size(self) -> int:
        """The length of the whole state: y, and the events' memory."""
        return self.length + len(self._initial_memory)

    @cached_property
    def _initial_memory(self) -> np.ndarray:
        """The events' part of the state, just before the start."""
        parts = [] if self.schedule is None else jax.tree.leaves(self.schedule.initial_memory(self.dtype))
        return np.concatenate([np.zeros(0, self.dtype), *(part.ravel() for part in parts)])

    @property
    def mass(self) -> np.ndarray | None:
        """The mass matrix: diagonal, with 0 for each algebraic rule and 1 elsewhere. It is None if there is no rule."""
        if not self._algebraic_rows:
            return None
        is_differential = ~np.isin(np.arange(self.size), self._algebraic_rows)
        return np.diag(is_differential).astype(self.dtype)

    def _constant_values(self, constants: Constants) -> dict[str, Value]:
        """Return the value of every constant, of all three kinds, by its symbol."""
        return self._built_in | _by_symbol(self.traced, constants.traced) | _by_symbol(self.known, constants.known)

    def _evaluator(
        self, t: Array, y: Array, constant_values: Mapping[str, Value], truths: Mapping[Formula, Array] | None = None
    ) -> Evaluator:
        """Return the evaluator at the time t and the states y. Comparisons that have no given `truths` are computed."""
        symbols = {**constant_values, **_by_symbol(self.states, y), TIME: t}
        return Evaluator(self.formulas, symbols, self.dtype, known=truths, exact=self.dynamics.exact)

    def _memory_in(self, state: Array) -> EventMemory:
        assert self.schedule is not None
        return self.schedule.unflatten(state[self.length :])

    def point(self, t: Array, state: Array, constants: Constants) -> Evaluator:
        """Return the evaluator at a whole state, in which each watched comparison has its stored truth."""
        truths = {} if self.schedule is None else self.schedule.truths(self._memory_in(state))
        return self._evaluator(t, state, self._constant_values(constants), truths)

    def _f(self, t: Array, state: Array, constants: Constants) -> Array:
        """Return the rate of each state, or the residual of its algebraic rule; and zeros for the events' memory."""
        point = self.point(t, state, constants)
        point.multiply_by_reciprocals(self.dynamics.rates, moving={TIME, *self.states})
        rates = point.vector(self.dynamics.rates)
        return jnp.concatenate([rates, jnp.zeros(self.size - len(rates), self.dtype)])

    def fixed_number(self, formula: Formula) -> float | None:
        """Evaluate a part of the rates; or return None if it changes, or follows from a parameter that was given."""
        formula = self.dynamics.running.resolve(formula)
        if any(symbol not in self._built_in for symbol in self.formulas.symbols(formula)):
            return None
        return float(Evaluator(self.formulas, self._built_in, self.dtype).number(formula))

    def _observe(self, t: Array, state: Array, constants: Constants) -> Array:
        """Return the outputs. Each is exactly what its formula gives: only f and the events use the stored truths."""
        point = self._evaluator(t, state, self._constant_values(constants))
        point = point.changed(exact=decided_on(self.formulas, self.outputs))
        return stacked(list(map(point.number, self.outputs)), self.dtype)

    def output_evaluator(self, t: Array, symbols: Mapping[str, Value], outputs: Sequence[Formula]) -> Evaluator:
        """Return an evaluator that gives some formulas the values that `observe` would save for them.

        Args:
            t: The time.
            symbols: The value of each symbol in the formulas that is not built in.
            outputs: The formulas.
        """
        exact = decided_on(self.formulas, outputs)
        return Evaluator(self.formulas, {**self._built_in, **symbols, TIME: t}, self.dtype, exact=exact)

    def _condition(self, t: Array, state: Array, constants: Constants) -> tuple[Array, Array, Array]:
        assert self.schedule is not None
        return self.schedule.condition(t, self.point(t, state, constants), self._memory_in(state))

    def _reset(self, t: Array, state: Array, constants: Constants) -> Array:
        """Bring the events' memory up to date, and execute the events that are due."""
        if self.schedule is None:
            return state
        constant_values = self._constant_values(constants)

        def evaluator(y: Array) -> Evaluator:
            return self._evaluator(t, y, constant_values)

        def assign(k: int, values: Array, y: Array) -> Array:
            return self._consistent(self._assigned(k, values, y, evaluator), evaluator)

        model = ModelAtTime(t=t, evaluator=evaluator, assign=assign)
        y = self._consistent(state[: self.length], evaluator)
        y, memory = self.schedule.reset(model, y, self._memory_in(state))
        return jnp.concatenate([y, memory.flatten()])

    def _consistent(self, y: Array, evaluator: Callable[[Array], Evaluator]) -> Array:
        """Return y with its algebraic states solved for again, so that the algebraic rules hold."""
        if not self._algebraic_rows:
            return y
        rules = [self.dynamics.rates[k] for k in self._algebraic_rows]

        def residuals(z: Array) -> Array:
            return evaluator(y.at[np.array(self._algebraic_rows)].set(z)).vector(rules)

        rows = np.array(self._algebraic_rows, int)
        return y.at[rows].set(_root(residuals, y[rows]))

    def _assigned(self, k: int, values: Array, y: Array, evaluator: Callable[[Array], Evaluator]) -> Array:
        """Return the states y after event k has assigned `values`, one for each of its assignments.

        Where a concentration is assigned and the state is the amount, the compartment's old size converts it. If the
        event changes a compartment's size, amounts stay as they are, so a state that is a concentration is rescaled.
        """
        dynamics = self.dynamics
        evaluator_before = cache(partial(evaluator, y))  # Made only if it is needed, since it unpacks all of y.
        targets = list(dynamics.events[k].assignments)
        for symbol, value in _by_symbol(targets, values).items():
            state = dynamics.held(symbol)
            size = 1 if state == symbol else evaluator_before().number(dynamics.size_of(symbol))
            y = y.at[self.states.index(state)].set(value * size)
        evaluator_after = cache(partial(evaluator, y))
        for symbol in sorted(dynamics.diluted_by(targets) - dynamics.equations.constraints.keys()):
            compartment = dynamics.size_of(symbol)
            dilution = evaluator_before().number(compartment) / evaluator_after().number(compartment)
            y = y.at[self.states.index(symbol)].multiply(dilution)
        return y

    def begin(self, t: ArrayLike, traced: Vector, known: Vector) -> tuple[Vector, Constants]:
        """Return the whole state before any events at the start, and the constants.

        If nothing is traced they are worked out in NumPy, which spares a first result the compiling of a program.

        Args:
            t: The starting time.
            traced: The values of `given_traced`.
            known: The values of `given_known`.
        """
        t = jnp.asarray(t, self.dtype) if is_traced(t) else self.dtype.type(t)
        if is_traced((t, traced, known)) or self._algebraic_rows:
            return self._begin_by_xla(t, traced, known)
        return self._begin(t, np.asarray(traced), np.asarray(known))

    def _begin(self, t: Value, traced: Vector, known: Vector) -> tuple[Vector, Constants]:
        """Do the work of `begin`, in NumPy or in a trace."""
        given = _by_symbol(self.given_traced, traced) | _by_symbol(self.given_known, known)
        point = self._initial_evaluator(self._file_values | given | {TIME: t})

        def evaluated(symbols: Sequence[str]) -> Vector:
            numbers = [point.number(self.start.of(symbol)) for symbol in symbols]
            return stacked(numbers, self.dtype) if is_traced(numbers) else np.array(numbers, self.dtype)

        def gathered_or_evaluated(symbols: Sequence[str], given_symbols: Sequence[str], given_values: Vector) -> Vector:
            """Mostly the constants are just some of the given numbers, and one gather finds them all."""
            if symbols and set(symbols) <= set(given_symbols):
                return given_values[np.array(list(map(given_symbols.index, symbols)))]
            return evaluated(symbols)

        constants = Constants(
            traced=gathered_or_evaluated(self.traced, self.given_traced, traced),
            known=gathered_or_evaluated(self.known, self.given_known, known),
        )
        y = evaluated(self.states) if self.states else np.zeros(1, self.dtype)
        xp = jnp if is_traced(y) else np
        return xp.concatenate([y, self._initial_memory]), constants

    def _initial_evaluator(self, symbols: dict[str, Value]) -> Evaluator:
        """Return the evaluator at the start, given the time and the numbers from the file and from the user.

        The unknowns of any algebraic rules are solved for. The guess for each is its value among `symbols`, or else the
        amount of its species, or else 1.
        """
        constraints = self.dynamics.equations.constraints
        # Any initial value may be compared later, if the model compares at all.
        exact = self.formulas if self.dynamics.decides else ()
        if unknowns := list(constraints):
            rules = list(map(self.start.resolve, constraints.values()))
            one = self.dtype.type(1)
            guesses = [symbols.get(unknown, symbols.get(id_of_symbol(unknown), one)) for unknown in unknowns]

            def residuals(z: Array) -> Array:
                point = Evaluator(self.formulas, symbols | _by_symbol(unknowns, z), self.dtype, exact=exact)
                return point.vector(rules)

            symbols = symbols | _by_symbol(unknowns, _root(residuals, stacked(guesses, self.dtype)))
        return Evaluator(self.formulas, symbols, self.dtype, exact=exact)

    def scales(self, state: Vector) -> Vector:
        """Return the scale of each entry of the initial `state`. The default `atol` is in proportion to it.

        The scale of y_i is min(|y_i|, typical), or `typical` if y_i is 0. The typical size is the geometric mean of
        |y_i| over the states that have a rate and are not 0. The events' memory has the scale 1.
        """
        xp: ModuleType = jnp if is_traced(state) else np
        state = lax.stop_gradient(state) if xp is jnp else np.asarray(state)
        sizes = xp.abs(state[: self.length])
        has_rate = np.isin(self.states or [""], list(self.dynamics.equations.rates))
        is_counted = (sizes > 0) & has_rate
        mean_logarithm = xp.sum(xp.log(xp.where(is_counted, sizes, 1))) / xp.maximum(xp.sum(is_counted), 1)
        typical = xp.where(xp.any(is_counted), xp.exp(mean_logarithm), _UNKNOWN_SCALE)
        typical = _leading_bits(typical.astype(self.dtype))
        of_y = xp.where(sizes > 0, xp.minimum(sizes, typical), typical)
        return xp.concatenate([of_y, np.ones(self.size - self.length, self.dtype)])


def _leading_bits(x: Vector) -> Vector:
    """Round a positive number to `_SCALE_BITS` bits. NumPy and XLA differ in the last, and a solve's steps must not."""
    dropped = np.finfo(x.dtype).nmant - _SCALE_BITS
    half = 1 << (dropped - 1)
    bits = x.view(f"i{x.dtype.itemsize}")
    rounded = ((bits + half) >> dropped) << dropped
    return rounded.view(x.dtype)


def _by_symbol(symbols: Sequence[str], vector: Vector) -> dict[str, Value]:
    """Pair some symbols with the first entries of a vector, which may be longer."""
    if not symbols:
        return {}
    entries = vector if isinstance(vector, np.ndarray) else jnp.unstack(vector)
    return dict(zip(symbols, entries, strict=False))


def _root(residuals: Callable[[Array], Array], guess: Array) -> Array:
    """Solve r(z) = 0 by Newton's method, z <- z - (dr/dz)^-1 r(z), from a guess shaped (unknowns,).

    After `_NEWTON_STEPS` come two more, and only those are differentiated. An entry is NaN if those two moved it by
    more than sqrt(eps) max |z|, since the iteration has then not converged.
    """

    def newton_step(z: Array) -> Array:
        return z - solve_dense(jax.jacfwd(residuals)(z), residuals(z))

    near = lax.fori_loop(0, _NEWTON_STEPS, lambda _, z: lax.stop_gradient(newton_step(z)), guess)
    near = lax.stop_gradient(near)
    root = newton_step(newton_step(near))
    change = jnp.abs(root - near)
    tolerance = jnp.finfo(root.dtype).eps ** 0.5 * jnp.max(jnp.abs(root))
    return jnp.where(change <= tolerance, root, jnp.nan)
