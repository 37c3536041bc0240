"""Assemble the driver's problem from a traced model."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.flow import take
from jaxode.core.program import Shapes
from jaxode.driver.problem import FlatProblem, Inputs
from jaxode.frontend import instants
from jaxode.frontend.equations import FlatEquations
from jaxode.frontend.model import TracedModel


@lru_cache(maxsize=256)
def build_problem(model: TracedModel, input_shapes: Shapes) -> FlatProblem:
    """Return the problem for a model, given the `shapes_key` of its inputs."""
    structure, leaves = input_shapes
    equations = FlatEquations(model, structure.unflatten(leaves))
    functions = [function for _, function in model.functions]

    # The regularised forms are the very same objects if f needs none, by which a derivative knows to share their work.
    field = regularised_field = equations.field
    slope = regularised_slope = jax.jit(equations.slope) if equations.has_mass else equations.slope
    if model.needs_regularising:
        regularised_field = partial(field, is_regularised=True)
        if not equations.has_mass:  # With a mass matrix, the slope is always regularised.
            regularised_slope = jax.jit(partial(equations.slope, is_regularised=True))

    return FlatProblem(
        structure=equations.structure,
        parameters=equations.parameters,
        inputs=lambda p: p,
        field=field,
        slope=slope,
        regularised_field=regularised_field,
        regularised_slope=regularised_slope,
        own_slope=regularised_slope,
        jacobian=jax.jit(equations.jacobian),
        couplings=lambda t, y, p: None,
        mass=equations.mass,
        project=None if model.nonnegative is None else equations.project,
        is_held=None if model.nonnegative is None else equations.is_held,
        restore=partial(model.call, "projection") if model.has("projection") else None,
        start=instants.start(equations),
        end=instants.end(),
        save=instants.save(equations),
        stop=instants.stop(equations),
        events=tuple(instants.user_event(equations, index) for index in range(len(model.events))),
        has_jvp=model.function("f").has_jvp,
        has_tangents=all(function.has_jvp for function in functions),
        found=equations.found,
        operands=model.operands,
        switch=instants.switch_on_time(equations),
        surface=None if equations.found.jumps_and_kinks is None else instants.switch_on_state(equations),
        has_roots="f" in model.with_roots,
        has_mass=equations.has_mass,
        is_algebraic=equations.is_algebraic,
        effects=frozenset().union(*(function.jaxpr.effects for function in functions)),
        cost=equations.cost,
        recipe=None if any(function.has_own_rules for function in functions) else model,
        user_results=partial(_user_results, model),
    )


def _user_results(model: TracedModel, t: Scalar, y: Vector, p: Inputs) -> tuple[list[Array], list[Array]]:
    """Evaluate all the user's functions. Return the results of those that move the state, and that of `observe`."""
    results = {name: model.call(name, t, y, p) for name, _ in model.functions if name != "dose"}
    if p.doses is not None:
        first_amount = jax.tree.map(partial(take, index=jnp.int32(0)), p.doses.amounts)
        results["dose"] = model.call("dose", t, y, p, first_amount)
    observed = [results.pop("observe")] if "observe" in results else []
    return list(results.values()), observed
