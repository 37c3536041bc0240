"""Turn the vectors in a model's `Solution` into dicts by id."""

from dataclasses import replace

import jax

from jaxode.backends.eager import is_eager
from jaxode.backends.splitting import is_on_one_cpu
from jaxode.sbml.options import Names
from jaxode.solution import Solution


def solution_by_id(solution: Solution, states: Names, saved: Names | None) -> Solution:
    """Name the states and what was saved. An eager call on a CPU needs no program for that."""
    if is_eager() and is_on_one_cpu(solution.y):
        return _named(solution, states, saved)
    return _named_by_xla(solution, states, saved)


def _named(solution: Solution, states: Names, saved: Names | None) -> Solution:
    """Replace each vector of states in a solution by a dict; and each saved vector too, unless `saved` is None."""
    return replace(
        solution,
        y=states.unpack(solution.y),
        y_last=states.unpack(solution.y_last),
        ys=solution.ys if saved is None or solution.ys is None else saved.unpack(solution.ys),
        events=tuple(event._replace(y=states.unpack(event.y)) for event in solution.events),
        dense=None if solution.dense is None else replace(solution.dense, layout=states),
        # The dict lacks the events' memory, so `resume` gets the whole vector from here.
        continuation=None if solution.continuation is None else (*solution.continuation, solution.y),
    )


_named_by_xla = jax.jit(_named, static_argnums=(1, 2))
