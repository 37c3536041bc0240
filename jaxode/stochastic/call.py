"""Check the options that go with noise or with reactions, and hand a checked call to its program."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.sparse import issparse

from jaxode.backends.task import Task
from jaxode.core.choices import check_choice
from jaxode.core.layout import Layout, as_arrays, is_traced, show
from jaxode.driver.problem import FlatProblem, FlatSolution, Inputs, Options, Settings, Values
from jaxode.events import SteadyState
from jaxode.frontend.call import SolveArguments
from jaxode.frontend.functions import check_events
from jaxode.frontend.model import TracedModel
from jaxode.frontend.request import Request
from jaxode.methods.base import Method
from jaxode.noise import Noise, Reactions
from jaxode.sensitivity.rule import tasks_in, usual_leaves
from jaxode.stochastic import derivatives, network, structure
from jaxode.stochastic.direct import Direct, misses_whole
from jaxode.stochastic.dynamics import StochasticProblem
from jaxode.stochastic.linearity import check_linear
from jaxode.stochastic.methods import ITO, STRATONOVICH, StochasticMethod
from jaxode.stochastic.timing import rates_vary

_FIXED_STEPS = "its steps are fixed, so choose the accuracy with dt"
# The options that cannot go with noise, each with the reason or the remedy.
_NOT_WITH_NOISE = {
    **dict.fromkeys(("rtol", "atol", "controller", "first_step", "min_step", "max_step"), _FIXED_STEPS),
    "mass": "divide f and g by the mass instead",
    "dense": "a random path cannot be interpolated, so give the times that you need as saveat",
    "resume": "start another solve from sol.y, with a new key",
}


def check_options(call: SolveArguments) -> None:
    """Refuse what cannot go with a call's noise."""
    if not isinstance(call.noise, Noise | Reactions):
        raise TypeError(f"noise must be jaxode.Noise(g, key); got {call.noise!r}.")
    what = "noise" if isinstance(call.noise, Noise) else "gillespie"
    if isinstance(call.saveat, str):
        raise ValueError(f"With {what}, saveat must hold times; got {call.saveat!r}.")
    if any(isinstance(event, SteadyState) for event in check_events(call.events)):
        raise ValueError(f"steady_state cannot go with {what}, since a random path does not come to rest.")
    if isinstance(call.noise, Reactions):
        return
    for name, reason in _NOT_WITH_NOISE.items():
        if getattr(call, name) is not None and getattr(call, name) is not False:
            raise ValueError(f"{name} cannot go with noise: {reason}.")
    if call.dt is None:
        raise ValueError("noise needs dt, the length of its fixed steps. To judge the error, compare with half of it.")
    if not callable(call.noise.g):
        raise TypeError(f"The noise's g must be a function of (t, y, args, dw); got {call.noise.g!r}.")
    check_choice("calculus", call.noise.calculus, (ITO, STRATONOVICH))


def choose_method(call: SolveArguments, model: TracedModel, request: Request) -> Method:
    """Check what only the traced functions and the inputs can tell, and return the method."""
    if not is_traced(request.t1) and request.t1.offset < 0:
        raise ValueError(f"A random path runs forwards in time only; got t_span = ({request.t0}, {request.t1.true}).")
    if isinstance(call.noise, Noise):
        check_linear(dict(model.functions)["noise"].jaxpr, request.closures["noise"])
        return structure.choose_method(model, call.method)
    assert isinstance(call.noise, Reactions)
    return _direct_method(call.noise, model, request)


def _direct_method(reactions: Reactions, model: TracedModel, request: Request) -> Direct:
    """Return the method for a network, after checking the shape of its rates and that its amounts are whole."""
    method = Direct.of(_changes_matrix(model.state, reactions.changes))
    if (shape := dict(model.functions)["f"].jaxpr.out_avals[0].shape) != method.shape[:1]:
        raise ValueError(f"rates must return one rate for each of the {method.shape[0]} reactions; got shape {shape}.")
    if not is_traced(request.y0):
        amounts = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(request.y0)])
        if np.any(method.is_counted & misses_whole(amounts.astype(model.state.dtype))):
            raise ValueError(f"y0 must hold whole numbers of molecules, not concentrations; got {request.y0}.")
    return method


def _changes_matrix(state: Layout, changes: Any) -> np.ndarray:
    """Check the user's `changes`, and return them as a matrix of shape (reactions, entries of the flat state)."""
    if is_traced(changes):
        raise TypeError("changes shapes the compiled code, so it cannot be traced or varied. Give it as a NumPy array.")
    if any(state.is_complex):
        raise ValueError("y0 must hold whole numbers of molecules, and so be real.")
    changes = as_arrays("changes", changes.toarray() if issparse(changes) else changes)
    leaves, shapes = _leaves_of_changes(state, changes)
    count = len(leaves[0]) if np.ndim(leaves[0]) else 0
    if not count or [np.shape(leaf) for leaf in leaves] != [(count, *shape) for shape in shapes]:
        raise ValueError(
            f"changes must be a matrix with a row for each reaction, or be like y0 with a leading axis for them. y0 is "
            f"{state.describe()}, and changes is {show(changes)}. A stoichiometric matrix with a row for each species "
            "must be transposed."
        )
    matrix = np.hstack([np.asarray(leaf, float).reshape(count, -1) for leaf in leaves])
    if not np.all(np.isfinite(matrix) & (matrix == np.round(matrix))):
        raise ValueError(f"changes must hold whole numbers; got {matrix[~(matrix % 1 == 0)][0]} among them.")
    return matrix


def _leaves_of_changes(state: Layout, changes: Any) -> tuple[list[np.ndarray], Sequence[tuple[int, ...]]]:
    """Return the arrays in the user's `changes`, and the shape that each must have after its axis for the reactions.

    There are three forms: a pytree like y0, an array like the only leaf of y0, or a matrix for the flat state.
    """
    is_container = state.tree.num_nodes > 1
    if is_container and jax.tree.structure(changes) == state.tree:
        return jax.tree.leaves(changes), state.shapes
    # Any other container is given a shape that cannot fit, so that the caller refuses it.
    leaves = jax.tree.leaves(changes) if hasattr(changes, "shape") else [np.zeros(())]
    if np.shape(leaves[0])[1:] == state.shapes[0] and state.tree.num_leaves == 1:
        return leaves, state.shapes
    return leaves, [(sum(state.sizes),)]


def integrate(
    model: TracedModel, problem: FlatProblem, options: Options, p: Inputs, settings: Settings
) -> FlatSolution:
    """Follow one random path."""
    if isinstance(options.method, Direct):
        return network.simulate(model, problem, options.method, options.backend, p, settings)
    assert isinstance(options.method, StochasticMethod)
    dynamics = StochasticProblem(model=model, problem=problem, method=options.method)
    return derivatives.integrate(dynamics, options, p, settings)


def tasks_of(
    model: TracedModel, problem: FlatProblem, options: Options, p: Inputs, settings: Settings, derivative: str | None
) -> list[Task]:
    """List the tasks behind a solve, or behind its "jvp" or "grad" in the `usual_leaves`."""
    active = usual_leaves(p)

    def work(p: Inputs, settings: Settings) -> object:
        """Solve, and differentiate if asked. It is only traced, so any direction or cotangent will do."""

        def values(_: None, p: Inputs) -> Values:
            return integrate(model, problem, options, p, settings).values

        if derivative is None:
            return values(None, p)
        results, pullback = active.vjp(values, x=None, p=p)
        if derivative == "grad":
            return pullback(results)
        return active.jvp(values, x=None, p=p, dx=None, dp=active.pick(p))

    return tasks_in(jax.make_jaxpr(work)(p, settings))


def describe(model: TracedModel, method: Method) -> str:
    """Return the line of `explain` that names the kind of noise and its method."""
    if not isinstance(method, Direct):
        return structure.describe(model, method)
    thinning = ", with thinning since the rates vary with the time" if rates_vary(model) else ""
    return f"reactions: by the direct method{thinning}"
