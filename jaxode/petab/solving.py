"""The two kinds of solve in an experiment: over a period, and to a steady state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.petab.conditions import ModelValues
from jaxode.sbml import steady
from jaxode.sbml.options import ModelArguments, Translation
from jaxode.sbml.system import Constants, ModelFunctions
from jaxode.solution import Solution
from jaxode.solve import solve

# A fit draws rates across many decades. So nearly all its solves are stiff, and an explicit method would only add to
# their cost; and some are all but unsolvable, and must be given up soon.
_DEFAULTS = {"method": "rodas5p", "rtol": 1e-8, "max_steps": 10_000}
_FROM_THE_TABLES = ("saveat", "observe", "dense", "doses", "events", "mass", "resume")


class PeriodResult(NamedTuple):
    """What the solve over one period gave.

    Attributes:
        state: The whole state at the period's end.
        saved: The states that observables use, shaped (times, saved states).
        status: The status of the solve if it failed, and otherwise 0.
    """

    state: Array
    saved: Array
    status: Array


class ModelSolver:
    """Solves one model.

    Args:
        whole: The model, with the constants that observables need. Only those that the dynamics need go into a solve,
            so that the others cost its derivatives nothing.
        saved: The indices of the states to save.
        options: For `jaxode.solve`.
        needs_rest: Whether any steady state is needed.
    """

    def __init__(self, whole: ModelFunctions, saved: np.ndarray, options: Mapping[str, Any], needs_rest: bool) -> None:
        for name in filter(options.__contains__, _FROM_THE_TABLES):
            raise ValueError(f"A PEtab problem takes no {name}: its files say what to solve and what to save.")
        if needs_rest:
            steady.check_options(options)
        self._saved = saved
        self._system = ModelFunctions(
            whole.dynamics, traced=whole.given_traced, known=whole.given_known, outputs=(), dtype=whole.dtype
        )
        # Where the constants that a solve needs are among all the constants.
        self._traced = np.array([whole.traced.index(name) for name in self._system.traced], int)
        self._known = np.array([whole.known.index(name) for name in self._system.known], int)
        defaults = _DEFAULTS if whole.dtype == np.float64 and options.get("dt") is None else {}
        self._options: dict[str, Any] = defaults | {name: value for name, value in options.items() if value is not None}

    def _solve(
        self, t0: Array | float, t1: Array | float, model: ModelValues, initial: Array, times: Array | None
    ) -> Solution:
        """Solve from t0 to t1.

        Args:
            t0: The start.
            t1: The end, which is inf for a steady state.
            model: The state at t0, and the constants.
            initial: The state at the start of the experiment, which the default absolute tolerances follow.
            times: When to save; or None, to stop at rest.
        """
        system = self._system
        translation = Translation(system, parameters={}, state=initial)
        options = dict(self._options)
        options |= translation.tolerances(options.get("rtol"), options.get("atol"))
        options["events"] = translation.events(given=None)
        options["mass"] = system.mass
        options["nonnegative"] = translation.nonnegative(options.get("nonnegative", False))
        if times is None:
            options["events"].append(translation.steady_state(t0, options["rtol"], options["atol"]))
        elif len(self._saved):
            options |= {"saveat": times, "observe": lambda t, y, args: y[self._saved]}
        constants = Constants(traced=model.constants.traced[self._traced], known=model.constants.known[self._known])
        return solve(
            lambda t, y, args: system.f(t, y, args.constants),
            (t0, t1),
            model.state,
            ModelArguments(constants=constants, given={}),
            **options,
        )

    def over(self, start: Array, end: Array, times: Array, model: ModelValues, initial: Array) -> PeriodResult:
        """Solve over one period, and save at some times. The arguments are those of `_solve`."""
        solution = self._solve(start, end, model, initial, times)
        saved = solution.ys if len(self._saved) else jnp.zeros((len(times), 0), solution.y.dtype)
        return PeriodResult(state=solution.y, saved=saved, status=jnp.where(solution.ok, 0, solution.status))

    def to_rest(self, start: Array | float, model: ModelValues, initial: Array) -> tuple[Array, Array]:
        """Return the steady state that a model comes to, and the status of a failure or 0."""
        solution = self._solve(start, np.inf, model, initial, times=None)
        return solution.y, jnp.where(solution.ok, 0, solution.status)
