"""Fast, differentiable ensembles of stiff and non-stiff ordinary differential equations in JAX."""

from jaxode import methods
from jaxode.backends.kernel.native import set_num_threads
from jaxode.events import Doses, Event, steady_state
from jaxode.solution import Solution, SolveError
from jaxode.solve import explain, solve
from jaxode.status import Status

__all__ = [
    "Doses",
    "Event",
    "Solution",
    "SolveError",
    "Status",
    "explain",
    "methods",
    "set_num_threads",
    "solve",
    "steady_state",
]
