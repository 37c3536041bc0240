"""Forward sensitivities: the problem whose state is y followed by some tangents of y.

For M y' = f(t, y, p) and a direction dp of the inputs, the tangent s = (dy/dp) dp obeys the linearised equation

    M s' = (df/dy) s + (df/dp) dp - ((dM/dp) dp) y'

between instants. `tangent_instants.py` gives its jumps at the instants. For example, y' = -k y in the direction dk = 1
becomes the system [y, s]' = [-k y, -k s - y].

The result is an ordinary `FlatProblem`. So any method can solve it, its tangents are under error control, and to extend
it once more gives second derivatives.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector, least_atol
from jaxode.compiler import cost, primitives
from jaxode.core.types import Parameters, present
from jaxode.driver.problem import FlatProblem, Settings, Values
from jaxode.sensitivity.active import ActiveInputs, flat
from jaxode.sensitivity.directions import Directions, TangentLayout
from jaxode.sensitivity.tangent_instants import tangent_event, tangent_instant

RightHandSide = Callable[[Scalar, Vector, Parameters], Vector]  # f or y', from (t, y, p).


@dataclass(frozen=True)
class _TangentEquations(TangentLayout):
    """The functions of a tangent problem between instants. Their y and p are the tangent problem's."""

    @property
    def is_looped(self) -> bool:
        """Whether f is too large to be unrolled for each tangent, so that a loop goes over the tangents."""
        return cost.are_tangents_looped(self.base.cost, len(self.directions.carried))

    @partial(jax.jit, static_argnums=(0, 1))
    def _linearised(
        self, function: RightHandSide, t: Scalar, y: Vector, p: Parameters, s: Vector, dp: list[Array]
    ) -> tuple[Vector, Vector]:
        """Return f and (df/dy) s + (df/dp) dp, for a function f of the base problem, at the base problem's y and p."""
        return self.active.value_and_jvp(partial(function, t), y, p, s, dp)

    def with_tangents(
        self, function: RightHandSide, regularised: RightHandSide, t: Scalar, y: Vector, p: Parameters
    ) -> Vector:
        """Return the value of a base function, followed by its linearisation along each tangent.

        The value is from `function`. The linearisations are from `regularised`, whose roots have no infinite slope.
        """
        base_y = self.base_state(y)
        base_p = self.base_parameters(p)
        linearised = partial(self._linearised, regularised, t, base_y, base_p)
        values, tangents = self.map_tangents(linearised, y, p, is_large=self.is_looped)
        shares_value = function is regularised and not self.is_looped
        value = values[0] if shares_value else function(t, base_y, base_p)
        return jnp.concatenate([value, tangents.ravel()])

    def field(self, function: RightHandSide, t: Scalar, y: Vector, p: Parameters) -> Vector:
        """Return the right-hand side: f, and then (df/dy) s + (df/dp) dp - ((dM/dp) dp) y' for each tangent."""
        rates = self.with_tangents(function, self.base.regularised_field, t, y, p)
        if not self.active.includes("mass"):
            return rates
        base_y = self.base_state(y)
        base_p = self.base_parameters(p)
        slope = self.base.slope(t, base_y, base_p).reshape(-1, self.base.structure.size)  # A row for each block.

        def mass_times_slope(_: object, base_p: Parameters) -> Vector:
            return jnp.matmul(slope, present(self.base.mass(base_p)).T, precision="highest").ravel()

        mass_terms = self.map_tangents(lambda s, dp: self.active.jvp(mass_times_slope, (), base_p, (), dp), y, p)
        return rates - jnp.pad(mass_terms.ravel(), (len(base_y), 0))

    def couplings(self, t: Scalar, y: Vector, p: Parameters) -> Array | None:
        """Return the blocks below the diagonal of the tangent problem's Jacobian, which all stages of a step share.

        The Jacobian is block triangular. Each diagonal block is J = df/dy, and the first column holds, for each
        tangent, the coupling d(J s + (df/dp) dp)/dy. A coupling is stored in the sparsity pattern of J.

        Returns:
            The entries, of shape (tangents, entries in the pattern). Or None, for a second derivative, for a derivative
            in the mass matrix, and where it is cheaper to differentiate f twice in each stage.
        """
        base = self.base
        base_y = self.base_state(y)
        base_p = self.base_parameters(p)
        if base.order or self.active.includes("mass"):
            return None
        pattern = base.structure.pattern()
        tangent_count = len(y) // len(base_y) - 1
        if not cost.are_couplings_formed(base.cost, pattern, tangent_count):
            return None

        def coupling(s: Vector, dp: list[Array]) -> Array:
            def tangent_rate(y: Vector) -> Vector:
                return self._linearised(base.regularised_field, t, y, base_p, s, dp)[1]

            return primitives.jacobian(lambda v: jax.jvp(tangent_rate, (base_y,), (v,))[1], base_y, pattern)

        return self.map_tangents(coupling, y, p, is_large=True)

    def restore(self, t: Scalar, y: Vector, p: Parameters) -> Vector:
        """Move the state back on to its constraints, and leave the tangents as they are.

        The tangents have equations of their own, which keep them along the constraints to within the tolerance.
        """
        restored = present(self.base.restore)(t, self.base_state(y), self.base_parameters(p))
        return jnp.concatenate([restored, y[self.base.size :]])

    def project(self, y: Vector) -> Vector:
        """Move the state into its allowed range, and apply the derivative of that projection to each tangent."""
        projected, derivative = jax.linearize(present(self.base.project), self.base_state(y))
        tangents = y[self.base.size :].reshape(-1, len(projected))
        projected_tangents = jax.vmap(lambda s: derivative(s))(tangents)
        return jnp.concatenate([projected, projected_tangents.ravel()])


@lru_cache(maxsize=256)
def tangent_problem(active: ActiveInputs, directions: Directions) -> FlatProblem:
    """Extend `active.problem` by its tangents in some directions of the active inputs."""
    base = active.problem
    equations = _TangentEquations(active=active, directions=directions)
    base_p = equations.base_parameters

    parameters = base.parameters
    if directions.are_given:
        stack = (directions.count,) if directions.count > 1 else ()
        shapes = [jax.ShapeDtypeStruct((*stack, *leaf.shape), leaf.dtype) for leaf in active.pick(base.parameters)]
        parameters = base.parameters, shapes

    def traced_once(function: RightHandSide) -> RightHandSide:
        """Put a function under `jit`, unless it loops over the tangents: then only the loop's body is."""
        return function if equations.is_looped else jax.jit(function)

    # Functions that are one object in the base problem stay one, so that they are traced and compiled only once.
    field = traced_once(partial(equations.field, base.field))
    regularised_field = field
    if base.regularised_field is not base.field:
        regularised_field = traced_once(partial(equations.field, base.regularised_field))
    slope = field
    if base.has_mass:
        slope = traced_once(partial(equations.with_tangents, base.regularised_slope, base.regularised_slope))

    return FlatProblem(
        structure=base.structure.with_tangents(len(directions.carried)),
        parameters=parameters,
        inputs=lambda p: base.inputs(base_p(p)),
        field=field,
        slope=slope,
        regularised_field=regularised_field,
        regularised_slope=slope if base.has_mass else regularised_field,
        own_slope=lambda t, y, p: base.own_slope(t, y, base_p(p)),
        jacobian=lambda t, y, p: base.jacobian(t, equations.base_state(y), base_p(p)),
        couplings=jax.jit(equations.couplings),
        mass=lambda p: base.mass(base_p(p)),
        project=None if base.project is None else equations.project,
        is_held=None if base.is_held is None else lambda t, y, p: present(base.is_held)(t, y, base_p(p)),
        restore=None if base.restore is None else equations.restore,
        start=tangent_instant(equations, base.start),
        end=tangent_instant(equations, base.end),
        save=tangent_instant(equations, base.save),
        stop=tangent_instant(equations, base.stop),
        events=tuple(tangent_event(equations, rule) for rule in base.events),
        has_jvp=base.has_jvp,
        has_tangents=base.has_tangents,
        found=base.found,
        operands=lambda t, y, p: base.operands(t, y, base_p(p)),
        switch=tangent_instant(equations, base.switch),
        surface=None if base.surface is None else tangent_event(equations, base.surface),
        has_roots=base.has_roots,
        has_mass=base.has_mass,
        is_algebraic=base.is_algebraic,
        effects=base.effects,
        cost=base.cost,
        recipe=base.recipe and ("tangents", base.recipe, active.positions, astuple(directions)),
    )


def tangent_settings(active: ActiveInputs, p: Parameters, settings: Settings, carried: Array) -> Settings:
    """Extend the tolerances of a solve to its tangents.

    A tangent has the state's rtol. Its atol is the state's, times the length of its direction dp relative to a typical
    change in the inputs:

        atol of s = atol * max_j (|dp_j| / typical_j)

    At first typical_j is max(|p_j|, 1). If the tangent turns out to be large, the driver may raise its atol as far as
    `loosest_atol`, for which typical_j is |p_j|.

    Args:
        active: The inputs that are differentiated.
        p: The base problem's parameters.
        settings: The base problem's settings.
        carried: The directions that have a tangent in the state, of shape (tangents, active numbers).
    """
    dtype = settings.atol.dtype
    size = active.problem.size
    changes = jnp.abs(lax.stop_gradient(carried))

    def extended(atol: Array, typical: list[Array]) -> Array:
        """Return the atol of [y, s_1, ..., s_k], given that of y and a typical change in each input."""
        relative_changes = jnp.where(changes > 0, changes / flat(typical, dtype)[None], 0)
        lengths = jnp.max(relative_changes, axis=1)
        block_factors = jnp.append(1, jnp.where(lengths > 0, lengths, 1)).astype(dtype)
        return jnp.outer(block_factors, jnp.broadcast_to(atol, size)).ravel() + least_atol(dtype)

    atol = extended(settings.atol, active.scales(p))
    base_loosest = settings.atol if settings.loosest_atol is None else settings.loosest_atol
    loosest = extended(base_loosest, active.sizes(p))
    blocks = len(atol) // size
    rtol = jnp.tile(settings.rtol, blocks) if settings.rtol.ndim else settings.rtol
    return settings._replace(rtol=rtol, atol=atol, loosest_atol=loosest, resume=None)


def separate_tangents(values: Values, count: int) -> tuple[Values, Values]:
    """Split the results of a tangent problem in `count` directions into the base problem's and their tangents.

    A leaf of shape (..., (count + 1) m) gives a value of shape (..., m) and tangents of shape (..., count, m).
    """
    blocks = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], count + 1, x.shape[-1] // (count + 1)), values)
    base_values = jax.tree.map(lambda x: x[..., 0, :], blocks)
    tangents = jax.tree.map(lambda x: x[..., 1:, :], blocks)
    return base_values, tangents
