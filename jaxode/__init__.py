"""Fast, differentiable ensembles of stiff and non-stiff ordinary differential equations in JAX."""

from jaxode import analysis, compat, methods, problems
from jaxode.backends.threads import set_num_threads
from jaxode.events import Doses, Event, steady_state
from jaxode.solution import Solution, SolveError
from jaxode.solve import explain, solve
from jaxode.status import Status
from jaxode.sweeps.grid import vary
from jaxode.sweeps.run import sweep

__all__ = [
    "Doses",
    "Event",
    "Solution",
    "SolveError",
    "Status",
    "analysis",
    "compat",
    "explain",
    "methods",
    "problems",
    "set_num_threads",
    "solve",
    "steady_state",
    "sweep",
    "vary",
]
