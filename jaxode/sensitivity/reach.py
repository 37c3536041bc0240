"""Find which of the active numbers reach the dynamics. The others need no tangent in the state."""

import operator
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler.trace.arithmetic import REAL_RULES
from jaxode.compiler.trace.arrays import REARRANGEMENTS
from jaxode.jaxprs.interpreter import Interpreter
from jaxode.jaxprs.liveness import Flags, needs
from jaxode.jaxprs.private import CUSTOM_DERIVATIVES, AnyJaxpr, Constant, shape_of
from jaxode.jaxprs.table import Nature, nature_of
from jaxode.sensitivity.active import Active

_MOST_TOLD_APART = 2_000  # The numbers in a longer array, such as a network's weights, count as one.
_FEW_REPORTED = 2
# For each element of an array, an integer with a bit for each number that it depends on. With no axes, it is for all.
Sources = np.ndarray


class Reach(NamedTuple):
    """A flag for each active number.

    Attributes:
        dynamics: Whether it can change the state.
        reports: Whether it cannot, but changes what is reported of the state, or when.
    """

    dynamics: np.ndarray
    reports: np.ndarray

    @property
    def for_groups(self) -> "Reach":
        """Beside groups of tangents, the reports take a solve of their own. For very few numbers that does not pay."""
        if self.reports.sum() > _FEW_REPORTED:
            return self
        return Reach(self.dynamics | self.reports, np.zeros_like(self.reports))


def _uniform(bits: int) -> Sources:
    return np.array(bits, object)


def _union(arrays: Iterable[Sources]) -> int:
    return reduce(operator.or_, (bits for sources in arrays for bits in sources.flat), 0)


class _Follower(Interpreter[Sources]):
    """Follows single numbers through what only moves them or acts on each alone. Anything else mixes them all."""

    unused = _uniform(0)

    def equations(self, closed: AnyJaxpr, wanted: Flags | None) -> Iterable[tuple[JaxprEqn, Flags]]:
        return needs(closed, wanted, differentiated=True).equations

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Sources:
        return self.unused

    def call(self, equation: JaxprEqn, called: AnyJaxpr, operands: list[Sources], used: Flags) -> Sequence[Sources]:
        """A derivative rule may read what the function itself does not."""
        if equation.primitive.name in CUSTOM_DERIVATIVES:
            return [_uniform(_union(operands))] * len(used)
        return self.run(called, operands, used)

    def primitive(self, equation: JaxprEqn, operands: list[Sources], used: Flags) -> Sequence[Sources]:
        name = equation.primitive.name
        shapes = [shape_of(atom.aval).shape for atom in equation.invars]
        if any(sources.ndim for sources in operands):
            if nature_of(name) is Nature.IDENTITY:
                return operands
            if name in REARRANGEMENTS:
                moved = REARRANGEMENTS[name](*map(np.broadcast_to, operands, shapes), **equation.params)
                return [np.asarray(x, object) for x in (moved if equation.primitive.multiple_results else [moved])]
            if name in REAL_RULES and shape_of(equation.outvars[0].aval).shape == np.broadcast_shapes(*shapes):
                return [reduce(operator.or_, operands)]
        return [_uniform(_union(operands))] * len(used)


@lru_cache(maxsize=256)
def find_reach(active: Active) -> Reach:
    """Tell what each number reaches. If in doubt, it is the dynamics."""
    problem = active.problem
    leaves = jax.tree.leaves(active.problem.parameters)
    times = active.only("t1", "saveat").positions
    read = active.only("args", "closures").positions
    dynamics = {k: np.full(leaves[k].size, k not in times) for k in active.positions}
    reports = {k: ~flags for k, flags in dynamics.items()}
    if problem.user_results is not None and read:
        numbers = {}
        count = 0
        for k in read:
            size = leaves[k].size
            numbers[k] = count + np.arange(size) * (size <= _MOST_TOLD_APART)
            count += size if size <= _MOST_TOLD_APART else 1
        moving, observed = _numbers_read(active, numbers, count)
        dynamics |= {k: moving[own] for k, own in numbers.items()}
        reports |= {k: observed[own] & ~moving[own] for k, own in numbers.items()}
    return Reach(*(np.concatenate([np.zeros(0, bool), *flags.values()]) for flags in (dynamics, reports)))


def _numbers_read(active: Active, numbers: dict[int, np.ndarray], count: int) -> list[np.ndarray]:
    """Given a number for each element of some leaves, flag those that the dynamics read, and `observe`'s."""
    problem = active.problem
    assert problem.user_results is not None
    t, y = problem.point
    closed, (moving, _) = jax.make_jaxpr(problem.user_results, return_shape=True)(t, y, problem.parameters)
    operands = [_uniform(0) for _ in jax.tree.leaves(problem.parameters)]
    for k, own in numbers.items():
        shape = jax.tree.leaves(problem.parameters)[k].shape
        is_whole = own.size > _MOST_TOLD_APART
        operands[k] = _uniform(1 << int(own[0])) if is_whole else (1 << own.astype(object)).reshape(shape)
    results = _Follower().run(closed, [_uniform(0), _uniform(0), *operands])
    parts = _union(results[: len(moving)]), _union(results[len(moving) :])
    return [np.array([bool(bits >> k & 1) for k in range(count)], bool) for bits in parts]
