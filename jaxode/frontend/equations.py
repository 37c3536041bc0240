"""The equations M y' = f of a traced model, with its bounds and constraints."""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra import constraints
from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.lu import Mass
from jaxode.algebra.pencil import Pencil
from jaxode.algebra.sparsity import find_pattern
from jaxode.algebra.structure import Structure
from jaxode.compiler import cost, primitives
from jaxode.core.types import AnyArray, present
from jaxode.driver.problem import Inputs, Moment
from jaxode.frontend.model import TracedModel
from jaxode.frontend.steady import equilibrium
from jaxode.sparse.pattern import Pattern


class FlatEquations:
    """A model's equations, as functions of the time, the flat state and the inputs p.

    Attributes:
        model: The traced functions.
        parameters: The shapes of p.
        known_mass: The mass matrix M, and the projector Q for which Q f = 0 are the algebraic equations; or None if M
            is not known while tracing.
        has_mass: Whether there is a mass matrix.
        is_algebraic: Whether the mass matrix may be singular.
        structure: The shape of the Jacobian.
        found: The switches and pulses in f.
        cost: The size of f.
    """

    def __init__(self, model: TracedModel, parameters: Inputs) -> None:
        self.model = model
        self.parameters = parameters
        self.known_mass = None
        if model.mass is not None:
            mass = np.frombuffer(model.mass, model.state.dtype).reshape(model.size, model.size)
            self.known_mass = mass, constraints.constraints(mass)[0].astype(mass.dtype)
        self.has_mass = model.mass is not None or parameters.mass is not None
        self.is_algebraic = self.has_mass and (self.known_mass is None or bool(self.known_mass[1].any()))
        self.structure = Structure.of(model.size, self._pattern)
        self.found = model.findings(parameters)
        self.cost = cost.measure(model.function("f").jaxpr)

    def field(self, t: Scalar, y: Vector, p: Inputs, is_regularised: bool = False) -> Vector:
        """Evaluate f. It never sees a `nonnegative` component below zero, and does not push one there."""
        if self.model.nonnegative is None:
            return self.model.call("f", t, y, p, is_regularised=is_regularised)
        value = self.model.call("f", t, self.project(y), p, is_regularised=is_regularised)
        return jnp.where(self._pushes_below_zero(y, value), 0, value)

    def slope(self, t: Scalar, y: Vector, p: Inputs, is_regularised: bool = False) -> Vector:
        """Return y'. With a singular mass matrix, that needs the derivative of the algebraic equations."""
        if not self.has_mass:
            return self.field(t, y, p, is_regularised)
        f = partial(self.field, p=p, is_regularised=True)
        return constraints.slope(f, self._pencil, *self._mass_and_constraints(p), t, y)

    def jacobian(self, t: Scalar, y: Vector, p: Inputs) -> Array:
        """Return the entries of df/dy that its pattern lists."""

        def product(v: Vector) -> Vector:
            return jax.jvp(lambda y: self.field(t, y, p), (y,), (v,))[1]

        return primitives.jacobian(product, y, self.structure.pattern())

    def mass(self, p: Inputs) -> Mass:
        """Return M, or None if it is the identity."""
        return self._mass_and_constraints(p)[0] if self.has_mass else None

    def project(self, y: Vector) -> Vector:
        """Set the `nonnegative` components that are below zero to zero."""
        return jnp.where(np.array(self.model.nonnegative) & (y < 0), 0, y)

    def is_held(self, t: Scalar, y: Vector, p: Inputs) -> Array:
        """Tell whether `nonnegative` is holding any component at zero, against the push of f."""
        y = y[: self.model.size]
        return jnp.any(self._pushes_below_zero(y, self.model.call("f", t, self.project(y), p)))

    def made_consistent(self, moment: Moment, y: Vector, p: Inputs) -> Vector:
        """Make a state that has jumped to y obey the bounds and the algebraic equations."""
        t = moment.far.side
        if self.model.nonnegative is not None:
            y = self.project(y)
        for name in ("projection", "settling"):
            if self.model.has(name):
                y = constraints.follow(partial(self.model.call, name, t, p=p), y)
        if not self.is_algebraic:
            return y
        f = partial(self.field, p=p, is_regularised=True)
        frozen = partial(self.field, p=lax.stop_gradient(p), is_regularised=True)
        return constraints.settle(f, self._pencil, *self._mass_and_constraints(p), t, y, frozen)

    def at_equilibrium(self, moment: Moment, p: Inputs) -> Vector:
        """Return the time and the state at a steady state, with the derivative of the equilibrium itself."""
        frozen_p = lax.stop_gradient(p)
        t = lax.stop_gradient(moment.far.side)
        f = partial(self.field, t, p=p)
        frozen = partial(self.field, t, p=frozen_p)
        pattern = self.structure.pattern() if self.model.function("f").has_jvp else None
        return jnp.append(moment.far.t, equilibrium(f, frozen, self.mass(p), pattern, moment.far.y))

    def _pushes_below_zero(self, y: Vector, value: Vector) -> Array:
        return np.array(self.model.nonnegative) & (y <= 0) & (value < 0)

    def _mass_and_constraints(self, p: Inputs) -> tuple[AnyArray, AnyArray]:
        return self.known_mass or constraints.at_constant_rank(*present(p.mass))

    @cached_property
    def _pencil(self) -> Pencil:
        """The pattern of the linear systems by which the algebraic equations are solved and differentiated."""
        if self.known_mass is None:
            return Pencil.dense(self.model.size, self.cost.is_called)
        return Pencil.of(*self.known_mass, self.structure.pattern, self.cost.is_called)

    def _pattern(self) -> Pattern:
        """Find where df/dy or M can be other than zero. With a traced M, that is everywhere."""
        if self.parameters.mass is not None:
            return Pattern(size=self.model.size, sparse=None)

        def f(y: Vector, time_and_inputs: tuple[Scalar, Inputs]) -> Vector:
            t, p = time_and_inputs
            return self.field(t, y, p)

        pattern = find_pattern(f, self.parameters.y0, (self.parameters.t0, self.parameters))
        return pattern if self.known_mass is None else pattern.including(self.known_mass[0])
