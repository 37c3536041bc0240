"""Estimate from the trace what the parts of a step cost, for a method that chooses by that."""

import json
from contextlib import suppress
from functools import lru_cache

from jaxode.backends import cache
from jaxode.backends.keys import Unrepeatable, key_of
from jaxode.compiler.cost import MOST_FACTOR_ENTRIES, jacobian_work
from jaxode.driver.problem import FlatProblem
from jaxode.methods.base import Costs
from jaxode.sparse.elimination import plan_elimination

_PER_ENTRY = 3  # An operation on the factors also loads an index and a value.


@lru_cache(maxsize=256)
def estimate_costs(problem: FlatProblem) -> Costs:
    """Estimate the operations in one evaluation of f, one Jacobian, one factorisation and one linear solve.

    That needs the Jacobian's pattern, so the estimates are kept in the persistent cache too.
    """
    key = None
    with suppress(Unrepeatable):
        key = key_of("costs", problem.recipe) if problem.recipe and cache.folder() else None
    if (stored := cache.read(key)) is not None:
        return Costs(*json.loads(stored))
    pattern = problem.structure.pattern()
    size = problem.structure.size
    plan = plan_elimination(pattern, False, MOST_FACTOR_ENTRIES)  # By position, as elsewhere, to share its cache.
    # Without a plan, the matrix is taken to be dense.
    factor = size**3 / 3 if plan is None else plan.operations
    solve = size**2 if plan is None else plan.length
    f = float(problem.cost.work)
    jacobian = float(jacobian_work(problem.cost, pattern))
    costs = Costs(size=size, f=f, jacobian=jacobian, factor=_PER_ENTRY * factor, solve=_PER_ENTRY * solve)
    cache.write(key, json.dumps(costs).encode())
    return costs
