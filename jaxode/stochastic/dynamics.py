"""All that happens to the state of a stochastic equation, as pure functions that JAX can differentiate.

The driver decides the times and draws the noise, and neither depends on the state. So the derivative of a path is
that of these functions, taken one after another.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import finite
from jaxode.algebra.lu import solve_dense
from jaxode.algebra.pencil import solve_sparse, sparse_jacobian
from jaxode.core.flow import map_rows
from jaxode.core.types import Parameters
from jaxode.driver.problem import FlatProblem, Inputs, Moment, Point, confine
from jaxode.frontend.model import TracedModel
from jaxode.sensitivity.active import Leaves
from jaxode.stochastic.brownian import Increment
from jaxode.stochastic.methods import ITO, Equation, StochasticMethod
from jaxode.stochastic.structure import Coupling, NoiseStructure, structure_of

DynamicsState = Any  # A flat state; or for a derivative, the pair (state, tangent), which nests for higher orders.
_MOST_DENSE = 8  # Up to so many equations have a dense Jacobian.
_MOST_UNROLLED_SOURCES = 8  # Up to so many sources of noise each have their own code in Itô's correction.


class Piece(NamedTuple):
    """A step of the grid, or the part of one between two stops.

    Attributes:
        t: The true time at its start.
        h: Its length, which may be zero.
        increment: The increment of the Brownian path over it.
        low: The least time that the user's functions may be given, which keeps them on one side of a switch.
        high: The greatest such time.
    """

    t: Array
    h: Array
    increment: Increment
    low: Array
    high: Array


class PathDynamics(Hashable, Protocol):
    """The functions that the driver makes a path of: those of a `StochasticProblem`, or of a derivative of one."""

    @property
    def path(self) -> "StochasticProblem":
        """The problem itself, beneath any derivatives."""

    @property
    def order(self) -> int:
        """The order of the highest derivative that the state holds."""

    def inputs(self, p: Parameters) -> Inputs:
        """Find the user's inputs in p."""

    def initial(self, p: Parameters) -> DynamicsState:
        """Return the state at the start."""

    def stepped(self, piece: Piece, y: DynamicsState, p: Parameters) -> DynamicsState:
        """Return the state at the end of a piece."""

    def dosed(self, t: Array, stop: Array, y: DynamicsState, p: Parameters) -> DynamicsState:
        """Return the state after the stop with some index."""

    def saved(self, t: Array, y: DynamicsState, p: Parameters) -> DynamicsState:
        """Return what is saved."""

    def final(self, t: Array, y: DynamicsState, p: Parameters) -> DynamicsState:
        """Return the time and the state, as one vector."""


def moment_at(t: Array, y: Array, which: Array | None = None) -> Moment:
    """Return the moment that a problem's hooks take, with the same point on both sides. `which` is a stop's index."""
    point = Point(t=t, y=y, side=t)
    return Moment(near=point, far=point, which=which)


@dataclass(frozen=True)
class StochasticProblem:
    """A stochastic equation and its method.

    With `nonnegative`, a component may go below zero, and the user's functions and the results see zero in its place.
    That is the full truncation of Lord, Koekkoek and van Dijk (2010). To clip the state itself would bias the mean.

    Attributes:
        model: The user's traced functions.
        problem: The drift, the doses, the events and the saves, as for an ODE.
        method: The method that takes the steps.
        is_differentiated: Whether a derivative is being taken, so that roots are given a finite slope at zero.
    """

    model: TracedModel
    problem: FlatProblem
    method: StochasticMethod
    is_differentiated: bool = False
    order = 0

    @property
    def path(self) -> "StochasticProblem":
        """This problem, since it is no derivative."""
        return self

    @cached_property
    def structure(self) -> NoiseStructure:
        """What is known of the noise."""
        return structure_of(self.model)

    def inputs(self, p: Inputs) -> Inputs:
        """Return p, which here is the user's inputs themselves."""
        return p

    def visible(self, y: Array) -> Array:
        """Return the state as the user sees it: with `nonnegative`, zero in place of what is negative."""
        return y if self.problem.project is None else self.problem.project(y)

    def initial(self, p: Inputs) -> Array:
        """Return the state at the start."""
        return self.problem.start.jumped(moment_at(p.t0, p.y0), p)

    def stepped(self, piece: Piece, y: Array, p: Inputs) -> Array:
        """Return the state at the end of a piece."""
        return self.method.advanced(self.equation(piece, p), piece.t, y, piece.h, piece.increment)

    def dosed(self, t: Array, stop: Array, y: Array, p: Inputs) -> Array:
        """Return the state after a stop. A component below zero that gets no dose stays where it is."""
        dosed = self.problem.stop.jumped(moment_at(t, self.visible(y), stop), p)
        return dosed if self.problem.project is None else jnp.where((y < 0) & (dosed == 0), y, dosed)

    def saved(self, t: Array, y: Array, p: Inputs) -> Array:
        """Return what is saved."""
        return self.problem.save.reported(moment_at(t, self.visible(y)), p)

    def final(self, t: Array, y: Array, p: Inputs) -> Array:
        """Return the time and the state, as one vector."""
        return jnp.append(t, self.visible(y))

    def equation(self, piece: Piece, p: Inputs) -> Equation:
        """Return the equation within a piece. Its drift is converted from the user's calculus to the method's."""

        def drift(t: Array, y: Array) -> Array:
            t = confine(t, piece.low, piece.high)
            field = self.problem.regularised_field if self.is_differentiated else self.problem.field
            given = field(t, y, p)
            if self.structure.coupling is Coupling.ADDITIVE or self.model.calculus == self.method.calculus:
                return given
            correction = self._ito_correction(t, y, p)
            return given + correction if self.method.calculus == ITO else given - correction

        def noise(t: Array, y: Array, v: Array) -> Array:
            return self._noise(confine(t, piece.low, piece.high), y, p, v, is_differentiated=self.is_differentiated)

        def solve(t: Array, y: Array, factor: Array, b: Array) -> Array:
            return self._solve(confine(t, piece.low, piece.high), y, p, factor, b)

        return Equation(drift=drift, noise=noise, solve=solve)

    def _noise(self, t: Array, y: Array, p: Inputs, v: Array, is_differentiated: bool) -> Array:
        """Return G(t, y) v, which is the user's g with v for dw."""
        return self.model.call("noise", t, self.visible(y), p, v, is_regularised=is_differentiated)

    def _ito_correction(self, t: Array, y: Array, p: Inputs) -> Array:
        """Return Itô's drift less Stratonovich's: (1/2) sum_k (dG_k/dy) G_k, over the columns G_k of G."""

        def derivative_along_itself(v: Array) -> Array:
            """Return (dg/dy) g, for g = G v."""
            column = partial(self._noise, t, p=p, v=v, is_differentiated=True)
            return jax.jvp(column, (y,), (column(y),))[1]

        sources = self.structure.sources
        if self.structure.coupling is not Coupling.GENERAL:
            # No column reads what another moves, so the columns can be summed first.
            return derivative_along_itself(jnp.ones(sources, y.dtype)) / 2
        unit_vectors = np.eye(sources, dtype=y.dtype)
        terms = map_rows(derivative_along_itself, unit_vectors, is_large=sources > _MOST_UNROLLED_SOURCES)
        return jnp.sum(terms, axis=0) / 2

    def _solve(self, t: Array, y: Array, p: Inputs, factor: Array, b: Array) -> Array:
        """Solve (I - factor J) x = b, differentiably, where J is df/dy at (t, y)."""

        def product(v: Array) -> Array:
            _, J_v = jax.jvp(lambda y: self.problem.regularised_field(t, y, p), (y,), (v,))
            return v - factor * finite(J_v)

        if len(y) <= _MOST_DENSE:
            matrix = jax.vmap(product, out_axes=1)(jnp.eye(len(y), dtype=y.dtype))
            return solve_dense(matrix, b)
        pattern = self.problem.structure.pattern()
        entries = sparse_jacobian(product, y.dtype, pattern, pattern, self.problem.cost.is_called)
        return solve_sparse(pattern, entries, b)


@dataclass(frozen=True)
class TangentDynamics:
    """The derivative of some dynamics in one direction. Its state is (y, dy), and its p is (p, dp).

    Attributes:
        inner: The dynamics that are differentiated.
        active: The leaves of the inner p that the list dp belongs to.
    """

    inner: PathDynamics
    active: Leaves

    @property
    def path(self) -> StochasticProblem:
        """The problem itself, beneath any derivatives."""
        return self.inner.path

    @property
    def order(self) -> int:
        """The order of the highest derivative that the state holds."""
        return self.inner.order + 1

    def inputs(self, p: Parameters) -> Inputs:
        """Find the user's inputs in p."""
        inner_p, _ = p
        return self.inner.inputs(inner_p)

    def _with_tangent(
        self, function: Callable[[DynamicsState, Parameters], DynamicsState], y: DynamicsState, p: Parameters
    ) -> DynamicsState:
        """Return the pair of a function of the inner dynamics and its change, (df/dy) dy + (df/dp) dp."""
        inner_y, dy = y
        inner_p, dp = p
        return self.active.value_and_jvp(function, inner_y, inner_p, dy, dp)

    def initial(self, p: Parameters) -> DynamicsState:
        """Return the state at the start, and its tangent."""
        return self._with_tangent(lambda _, p: self.inner.initial(p), y=(None, None), p=p)

    def stepped(self, piece: Piece, y: DynamicsState, p: Parameters) -> DynamicsState:
        """Return the state at the end of a piece, and its tangent."""
        return self._with_tangent(partial(self.inner.stepped, piece), y, p)

    def dosed(self, t: Array, stop: Array, y: DynamicsState, p: Parameters) -> DynamicsState:
        """Return the state after a stop, and its tangent."""
        return self._with_tangent(partial(self.inner.dosed, t, stop), y, p)

    def saved(self, t: Array, y: DynamicsState, p: Parameters) -> DynamicsState:
        """Return what is saved, and its tangent."""
        return self._with_tangent(partial(self.inner.saved, t), y, p)

    def final(self, t: Array, y: DynamicsState, p: Parameters) -> DynamicsState:
        """Return the time and the state as one vector, and its tangent."""
        return self._with_tangent(partial(self.inner.final, t), y, p)
