"""All that happens to the state of a stochastic equation, as pure functions that JAX can differentiate.

The driver decides the times and draws the noise, and neither depends on the state. So the derivative of a path is
that of these functions, taken one after another.
"""

from collections.abc import Hashable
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

State = Any  # A flat state; or for a derivative, a pair of that and its tangent.
_FEW = 8  # Up to so many equations have a dense Jacobian, and so many sources have their own code.


class Piece(NamedTuple):
    """A step of the grid, or the part of one between two stops.

    Attributes:
        t: The true time at its start.
        low: The least time that the user's functions may be given, which keeps them on one side of a switch.
        high: The greatest.
    """

    t: Array
    h: Array
    increment: Increment
    low: Array
    high: Array


class PathDynamics(Hashable, Protocol):
    """What the driver needs: that of a path itself, or of a derivative of one."""

    @property
    def path(self) -> "Path":
        """The equation at the bottom of any derivatives."""

    @property
    def order(self) -> int:
        """The order of the highest derivative that the state holds."""

    def inputs(self, p: Parameters) -> Inputs:
        """Find the user's inputs in p."""

    def initial(self, p: Parameters) -> State:
        """Return the state at the start."""

    def stepped(self, piece: Piece, y: State, p: Parameters) -> State:
        """Return the state at the end of a piece."""

    def dosed(self, t: Array, stop: Array, y: State, p: Parameters) -> State:
        """Return the state after the stop with some index."""

    def saved(self, t: Array, y: State, p: Parameters) -> State:
        """Return what is saved."""

    def final(self, t: Array, y: State, p: Parameters) -> State:
        """Return the time and the state, as one vector."""


def moment_at(t: Array, y: Array, which: Array | None = None) -> Moment:
    """Return the moment that a problem's hooks take, for a state that does not jump by itself."""
    point = Point(t=t, y=y, side=t)
    return Moment(near=point, far=point, which=which)


@dataclass(frozen=True)
class Path:
    """A stochastic equation and its method.

    With `nonnegative`, a component may go below zero, and the user's functions and the results see zero in its place.
    That is the full truncation of Lord, Koekkoek and van Dijk (2010). To clip the state itself would bias the mean.

    Attributes:
        is_differentiated: Whether roots are given a finite slope at zero.
    """

    model: TracedModel
    problem: FlatProblem
    method: StochasticMethod
    is_differentiated: bool = False
    order = 0

    @property
    def path(self) -> "Path":
        """Itself."""
        return self

    @cached_property
    def structure(self) -> NoiseStructure:
        """What is known of the noise."""
        return structure_of(self.model)

    def inputs(self, p: Inputs) -> Inputs:
        """Return them as they are."""
        return p

    def visible(self, y: Array) -> Array:
        """Return the state as the user sees it."""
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
        """Return the equation within a piece, in the method's calculus."""

        def drift(t: Array, y: Array) -> Array:
            t = confine(t, piece.low, piece.high)
            own = (self.problem.regularised_field if self.is_differentiated else self.problem.field)(t, y, p)
            if self.structure.coupling is Coupling.ADDITIVE or self.model.calculus == self.method.calculus:
                return own
            correction = self._ito_correction(t, y, p)
            return own + correction if self.method.calculus == ITO else own - correction

        def noise(t: Array, y: Array, v: Array) -> Array:
            return self._noise(confine(t, piece.low, piece.high), y, p, v, self.is_differentiated)

        def solve(t: Array, y: Array, factor: Array, b: Array) -> Array:
            return self._solve(confine(t, piece.low, piece.high), y, p, factor, b)

        return Equation(drift=drift, noise=noise, solve=solve)

    def _noise(self, t: Array, y: Array, p: Inputs, v: Array, is_differentiated: bool) -> Array:
        return self.model.call("noise", t, self.visible(y), p, v, is_regularised=is_differentiated)

    def _ito_correction(self, t: Array, y: Array, p: Inputs) -> Array:
        """Return Itô's drift less Stratonovich's: half the sum, over the columns g of G, of (dg/dy) g."""

        def along_itself(v: Array) -> Array:
            column = partial(self._noise, t, p=p, v=v, is_differentiated=True)
            return jax.jvp(column, (y,), (column(y),))[1]

        sources = self.structure.sources
        if (
            self.structure.coupling is not Coupling.GENERAL
        ):  # No column reads what another moves, so they can be summed.
            return along_itself(jnp.ones(sources, y.dtype)) / 2
        return jnp.sum(map_rows(along_itself, np.eye(sources, dtype=y.dtype), is_large=sources > _FEW), axis=0) / 2

    def _solve(self, t: Array, y: Array, p: Inputs, factor: Array, b: Array) -> Array:
        """Solve (I - factor J) x = b, differentiably."""

        def product(v: Array) -> Array:
            return v - factor * finite(jax.jvp(lambda y: self.problem.regularised_field(t, y, p), (y,), (v,))[1])

        if len(y) <= _FEW:
            return solve_dense(jax.vmap(product, out_axes=1)(jnp.eye(len(y), dtype=y.dtype)), b)
        pattern = self.problem.structure.pattern()
        return solve_sparse(
            pattern, sparse_jacobian(product, y.dtype, pattern, pattern, self.problem.cost.is_called), b
        )


@dataclass(frozen=True)
class Tangent:
    """The derivative of some dynamics in one direction. Its state is (y, dy), and its p is (p, dp).

    Attributes:
        active: The leaves of the inner p that the list dp belongs to.
    """

    inner: PathDynamics
    active: Leaves

    @property
    def path(self) -> Path:
        """The equation at the bottom."""
        return self.inner.path

    @property
    def order(self) -> int:
        """The order of the highest derivative that the state holds."""
        return self.inner.order + 1

    def inputs(self, p: Parameters) -> Inputs:
        """Find the user's inputs in p."""
        return self.inner.inputs(p[0])

    def initial(self, p: Parameters) -> State:
        """Return the state at the start."""
        return self.active.value_and_jvp(lambda _, p: self.inner.initial(p), None, p[0], None, p[1])

    def stepped(self, piece: Piece, y: State, p: Parameters) -> State:
        """Return the state at the end of a piece."""
        return self.active.value_and_jvp(partial(self.inner.stepped, piece), y[0], p[0], y[1], p[1])

    def dosed(self, t: Array, stop: Array, y: State, p: Parameters) -> State:
        """Return the state after a stop."""
        return self.active.value_and_jvp(partial(self.inner.dosed, t, stop), y[0], p[0], y[1], p[1])

    def saved(self, t: Array, y: State, p: Parameters) -> State:
        """Return what is saved."""
        return self.active.value_and_jvp(partial(self.inner.saved, t), y[0], p[0], y[1], p[1])

    def final(self, t: Array, y: State, p: Parameters) -> State:
        """Return the time and the state."""
        return self.active.value_and_jvp(partial(self.inner.final, t), y[0], p[0], y[1], p[1])
