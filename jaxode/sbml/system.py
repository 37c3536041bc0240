"""A model as the functions that `solve` takes, for one choice of the parameters that are given.

The state is one vector: the model's states, and then the events' ledger. What is not given is built into the code.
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
from jaxode.sbml.evaluation import Evaluator, stacked
from jaxode.sbml.events import Ledger, Scene, flatten
from jaxode.sbml.formulas import TIME, Formula, Value
from jaxode.sbml.resolving import at_start
from jaxode.sbml.whole_numbers import decided_on

_NEWTON_STEPS = 30
_UNKNOWN_SCALE = 1e-15  # For a state that starts at zero, in a model where everything does.
_SCALE_BITS = 8

Vector = Array | np.ndarray


class Constants(NamedTuple):
    """The constants that follow from given parameters: from traced ones, and from others, which need no derivative."""

    traced: Vector
    known: Vector


class ModelFunctions:
    """The model's functions. `traced` and `known` name the given symbols, and `outputs` those that can be saved.

    Attributes:
        traced: The symbols in that part of its `Constants`.
        known: Likewise.
    """

    def __init__(
        self,
        dynamics: ModelDynamics,
        traced: Sequence[str],
        known: Sequence[str],
        outputs: Sequence[str],
        dtype: np.dtype,
    ) -> None:
        self.dynamics = dynamics
        self.given = (traced, known)
        self.dtype = dtype
        self.formulas = dynamics.formulas
        self.schedule = dynamics.schedule
        self.states = dynamics.states
        self.start = at_start(dynamics.equations, {*traced, *known})
        self.outputs = list(map(dynamics.running.of, outputs))
        dynamics.running.require(self.outputs)
        used = dict.fromkeys(self.formulas.symbols(*dynamics.needed, *self.outputs))
        constants = [symbol for symbol in used if symbol not in {TIME, *self.states}]
        self.start.require(map(self.start.of, [*self.states, *constants]))
        free = {*traced}
        solved = {TIME, *dynamics.equations.constraints}
        origins = {symbol: set(self.formulas.symbols(self.start.of(symbol))) for symbol in constants}
        free |= solved if free else set()
        self.traced = [symbol for symbol in constants if origins[symbol] & free]
        self.known = [
            symbol for symbol in constants if origins[symbol] & {*known, *solved} and not origins[symbol] & free
        ]
        self._numbers = {symbol: dtype.type(value) for symbol, value in dynamics.equations.values.items()}
        built_in = Evaluator(self.formulas, self._numbers, dtype)
        others = set(constants) - {*self.traced, *self.known}
        self._built_in = {symbol: built_in.number(self.start.of(symbol)) for symbol in others}
        self._algebraic = [k for k, symbol in enumerate(self.states) if symbol in dynamics.equations.constraints]
        self.length = max(len(self.states), 1)  # A solve needs a state, even if the model has none.
        # Each is traced once, however often it is solved.
        self.f, self.observe, self.condition = map(jax.jit, (self._f, self._observe, self._condition))
        self.reset, self._begin_by_xla = jax.jit(self._reset), brief_jit(self._begin)

    @cached_property
    def size(self) -> int:
        """The length of the whole state."""
        return self.length + len(self._blank_ledger)

    @cached_property
    def _blank_ledger(self) -> np.ndarray:
        parts = [] if self.schedule is None else jax.tree.leaves(self.schedule.blank(self.dtype))
        return np.concatenate([np.zeros(0, self.dtype), *(part.ravel() for part in parts)])

    @property
    def mass(self) -> np.ndarray | None:
        """The mass matrix, if there are algebraic rules."""
        return np.diag(~np.isin(np.arange(self.size), self._algebraic)).astype(self.dtype) if self._algebraic else None

    def _constants(self, constants: Constants) -> dict[str, Value]:
        return self._built_in | _named(self.traced, constants.traced) | _named(self.known, constants.known)

    def _at(self, t: Array, y: Array, fixed: Mapping[str, Value], truths: Mapping[Formula, Array]) -> Evaluator:
        return Evaluator(
            self.formulas, {**fixed, **_named(self.states, y), TIME: t}, self.dtype, truths, self.dynamics.exact
        )

    def _ledger(self, state: Array) -> Ledger:
        assert self.schedule is not None
        return self.schedule.unflatten(state[self.length :])

    def point(self, t: Array, state: Array, constants: Constants) -> Evaluator:
        """Return the values of formulas at a state."""
        truths = {} if self.schedule is None else self.schedule.truths(self._ledger(state))
        return self._at(t, state, self._constants(constants), truths)

    def _f(self, t: Array, state: Array, constants: Constants) -> Array:
        point = self.point(t, state, constants)
        point.multiply_by_reciprocals(self.dynamics.rates, {TIME, *self.states})
        rates = point.vector(self.dynamics.rates)
        return jnp.concatenate([rates, jnp.zeros(self.size - len(rates), self.dtype)])

    def fixed_number(self, formula: Formula) -> float | None:
        """Evaluate a part of the rates; or return None if it changes, or follows from a parameter that was given."""
        formula = self.dynamics.running.resolve(formula)
        if not self._built_in.keys() >= set(self.formulas.symbols(formula)):
            return None
        return float(Evaluator(self.formulas, self._built_in, self.dtype).number(formula))

    def _observe(self, t: Array, state: Array, constants: Constants) -> Array:
        """Only f and the events go by the ledger's truths. A saved value is exactly what its formula gives."""
        point = self._at(t, state, self._constants(constants), {})
        point = point.changed({}, {}, exact=decided_on(self.formulas, self.outputs))
        return stacked(list(map(point.number, self.outputs)), self.dtype)

    def exactly_at(self, t: Array, symbols: Mapping[str, Value], outputs: Sequence[Formula]) -> Evaluator:
        """Return the values of some `outputs`, as they would be saved, given those of their symbols that can vary."""
        exact = decided_on(self.formulas, outputs)
        return Evaluator(self.formulas, {**self._built_in, **symbols, TIME: t}, self.dtype, exact=exact)

    def _condition(self, t: Array, state: Array, constants: Constants) -> tuple[Array, Array, Array]:
        assert self.schedule is not None
        return self.schedule.condition(t, self.point(t, state, constants), self._ledger(state))

    def _reset(self, t: Array, state: Array, constants: Constants) -> Array:
        """Bring the ledger up to date, and execute the events that are due."""
        if self.schedule is None:
            return state
        fixed = self._constants(constants)

        def settled(y: Array) -> Array:
            def residuals(z: Array) -> Array:
                point = self._at(t, y.at[np.array(self._algebraic)].set(z), fixed, {})
                return point.vector([self.dynamics.rates[k] for k in self._algebraic])

            rows = np.array(self._algebraic, int)
            return y.at[rows].set(_root(residuals, y[rows])) if self._algebraic else y

        def assign(k: int, values: Array, y: Array) -> Array:
            return settled(self._assigned(k, values, y, lambda y: self._at(t, y, fixed, {})))

        scene = Scene(t=t, at=lambda y: self._at(t, y, fixed, {}), assign=assign)
        y, ledger = self.schedule.process(scene, settled(state[: self.length]), self._ledger(state))
        return jnp.concatenate([y, flatten(ledger)])

    def _assigned(self, k: int, values: Array, y: Array, at: Callable[[Array], Evaluator]) -> Array:
        """A concentration is assigned at its compartment's old size. If that size changes, amounts stay as they are."""
        dynamics = self.dynamics
        before = cache(partial(at, y))
        assigned = list(self.dynamics.events[k].assignments)
        for symbol, value in _named(assigned, values).items():
            held = dynamics.held(symbol)
            size = 1 if held == symbol else before().number(dynamics.size_of(symbol))
            y = y.at[self.states.index(held)].set(value * size)
        after = cache(partial(at, y))
        for symbol in sorted(dynamics.diluted_by(assigned) - dynamics.equations.constraints.keys()):
            size = dynamics.size_of(symbol)
            y = y.at[self.states.index(symbol)].multiply(before().number(size) / after().number(size))
        return y

    def begin(self, t: ArrayLike, traced: Vector, known: Vector) -> tuple[Vector, Constants]:
        """Return the state before any events at the start, and the constants.

        If nothing is traced they are worked out in NumPy, which spares a first result the compiling of a program.
        """
        t = jnp.asarray(t, self.dtype) if is_traced(t) else self.dtype.type(t)
        if is_traced((t, traced, known)) or self._algebraic:
            return self._begin_by_xla(t, traced, known)
        return self._begin(t, np.asarray(traced), np.asarray(known))

    def _begin(self, t: Value, traced: Vector, known: Vector) -> tuple[Vector, Constants]:
        equations = self.dynamics.equations
        symbols = self._numbers | _named(self.given[0], traced) | _named(self.given[1], known) | {TIME: t}
        # Any initial value may be compared later, if the model compares at all.
        exact = self.formulas if self.dynamics.decides else ()
        if unknowns := list(equations.constraints):
            rules = list(map(self.start.resolve, equations.constraints.values()))
            guesses = stacked(
                [symbols.get(s, symbols.get(s.strip("[]"), self.dtype.type(1))) for s in unknowns], self.dtype
            )

            def residuals(z: Array) -> Array:
                return Evaluator(self.formulas, symbols | _named(unknowns, z), self.dtype, exact=exact).vector(rules)

            symbols = symbols | _named(unknowns, _root(residuals, guesses))
        point = Evaluator(self.formulas, symbols, self.dtype, exact=exact)

        def values(names: Sequence[str], shortcuts: Sequence[tuple[Sequence[str], Vector]] = ()) -> Vector:
            for given, vector in shortcuts:  # Mostly they are just some of the given numbers.
                if names and set(names) <= set(given):
                    return vector[np.array(list(map(given.index, names)))]
            numbers = [point.number(self.start.of(name)) for name in names]
            return stacked(numbers, self.dtype) if is_traced(numbers) else np.array(numbers, self.dtype)

        constants = Constants(
            values(self.traced, [(self.given[0], traced)]), values(self.known, [(self.given[1], known)])
        )
        state = values(self.states) if self.states else np.zeros(1, self.dtype)
        xp = jnp if is_traced(state) else np
        return xp.concatenate([state, self._blank_ledger]), constants

    def scales(self, state: Vector) -> Vector:
        """Return the size below which each state's error counts as absolute, but for a factor.

        It is the state's initial size, or the typical one of the model if that is smaller or the state starts at zero.
        """
        xp: ModuleType = jnp if is_traced(state) else np
        sizes = xp.abs((lax.stop_gradient(state) if xp is jnp else np.asarray(state))[: self.length])
        is_telling = (sizes > 0) & np.isin(self.states or [""], list(self.dynamics.equations.rates))
        logarithm = xp.sum(xp.log(xp.where(is_telling, sizes, 1))) / xp.maximum(xp.sum(is_telling), 1)
        typical = _rounded(xp.where(xp.any(is_telling), xp.exp(logarithm), _UNKNOWN_SCALE).astype(self.dtype))
        own = xp.where(sizes > 0, xp.minimum(sizes, typical), typical)
        return xp.concatenate([own, np.ones(self.size - self.length, self.dtype)])


def _rounded(x: Vector) -> Vector:
    """Keep the leading bits of a positive number. NumPy and XLA differ in the last, and a solve's steps must not."""
    dropped = np.finfo(x.dtype).nmant - _SCALE_BITS
    bits = x.view(f"i{x.dtype.itemsize}")
    return ((bits + (1 << dropped - 1)) >> dropped << dropped).view(x.dtype)


def _named(names: Sequence[str], vector: Vector) -> dict[str, Value]:
    if not names:
        return {}
    return dict(zip(names, vector if isinstance(vector, np.ndarray) else jnp.unstack(vector), strict=False))


def _root(residuals: Callable[[Array], Array], guess: Array) -> Array:
    """Solve by Newton's method, or give NaN. Only the last two steps are differentiated."""

    def improved(z: Array) -> Array:
        return z - solve_dense(jax.jacfwd(residuals)(z), residuals(z))

    near = lax.stop_gradient(lax.fori_loop(0, _NEWTON_STEPS, lambda _, z: lax.stop_gradient(improved(z)), guess))
    root = improved(improved(near))
    return jnp.where(jnp.abs(root - near) <= jnp.finfo(root.dtype).eps ** 0.5 * jnp.max(jnp.abs(root)), root, jnp.nan)
