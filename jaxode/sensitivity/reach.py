"""Find which of the active numbers reach the dynamics. The others need no tangent in the state.

Each number in args and in the closures gets a bit of its own, and the bits are followed through the trace of the user's
functions. For example, if f reads only x[0] and `observe` only x[1], then x[0] reaches the dynamics, x[1] reaches only
the reports, and x[2] reaches nothing.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler.trace.arithmetic import REAL_RULES
from jaxode.compiler.trace.arrays import REARRANGEMENTS
from jaxode.driver.problem import FlatProblem
from jaxode.jaxprs.interpreter import Interpreter
from jaxode.jaxprs.liveness import Flags, needs
from jaxode.jaxprs.private import CUSTOM_DERIVATIVES, AnyJaxpr, Constant, shape_of
from jaxode.jaxprs.table import Nature, nature_of
from jaxode.sensitivity.active import ActiveInputs

_MOST_TOLD_APART = 2_000  # The numbers in a longer array, such as a network's weights, count as one.
_FEW_REPORTED = 2  # For up to so many numbers that reach only the reports, a solve of their own does not pay.
# For each element of an array, a Python integer with a bit set for each number that the element depends on. An array of
# no axes holds the bits for all the elements.
Sources = np.ndarray


class Reach(NamedTuple):
    """A flag for each active number.

    Attributes:
        dynamics: Whether the number can change the state.
        reports: Whether it cannot change the state, but can change what is reported of the state, or when.
    """

    dynamics: np.ndarray
    reports: np.ndarray

    @property
    def for_groups(self) -> "Reach":
        """The flags to use with groups of tangents, beside which the reports take a solve of their own.

        If very few numbers reach only the reports, they are given tangents instead.
        """
        if self.reports.sum() > _FEW_REPORTED:
            return self
        return Reach(dynamics=self.dynamics | self.reports, reports=np.zeros_like(self.reports))


def _uniform(bits: int) -> Sources:
    """Return the sources of an array whose elements all depend on the same numbers."""
    return np.array(bits, object)


def _union(arrays: Iterable[Sources]) -> int:
    """Return the bits of all the numbers that any element of some arrays depends on."""
    return reduce(operator.or_, (bits for sources in arrays for bits in sources.flat), 0)


class _Follower(Interpreter[Sources]):
    """Follows single numbers through operations that rearrange or are elementwise. Any other mixes all its sources."""

    unused = _uniform(0)

    def equations(self, closed: AnyJaxpr, wanted: Flags | None) -> Iterable[tuple[JaxprEqn, Flags]]:
        return needs(closed, wanted, differentiated=True).equations

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Sources:
        return self.unused

    def call(self, equation: JaxprEqn, called: AnyJaxpr, operands: list[Sources], used: Flags) -> Sequence[Sources]:
        """Enter a call, unless it has a derivative rule, which may read what the function itself does not."""
        if equation.primitive.name in CUSTOM_DERIVATIVES:
            return [_uniform(_union(operands))] * len(used)
        return self.run(called, operands, used)

    def primitive(self, equation: JaxprEqn, operands: list[Sources], used: Flags) -> Sequence[Sources]:
        """Return the sources of each result of an operation, given those of its operands."""
        name = equation.primitive.name
        shapes = [shape_of(atom.aval).shape for atom in equation.invars]
        if any(sources.ndim for sources in operands):
            if nature_of(name) is Nature.IDENTITY:
                return operands
            if name in REARRANGEMENTS:
                moved = REARRANGEMENTS[name](*map(np.broadcast_to, operands, shapes), **equation.params)
                return [np.asarray(x, object) for x in (moved if equation.primitive.multiple_results else [moved])]
            is_elementwise = name in REAL_RULES
            if is_elementwise and shape_of(equation.outvars[0].aval).shape == np.broadcast_shapes(*shapes):
                return [reduce(operator.or_, operands)]
        return [_uniform(_union(operands))] * len(used)


@lru_cache(maxsize=256)
def find_reach(active: ActiveInputs) -> Reach:
    """Tell what each active number reaches. In case of doubt, that is the dynamics."""
    problem = active.problem
    leaves = jax.tree.leaves(problem.parameters)
    # By the position of each leaf. At first, only the end and the save times are known to leave the state alone.
    output_times = active.only("t1", "saveat").positions
    dynamics = {position: np.full(leaves[position].size, position not in output_times) for position in active.positions}
    reports = {position: ~flags for position, flags in dynamics.items()}

    user_positions = active.only("args", "closures").positions
    if problem.user_results is not None and user_positions:
        bits, bit_count = _assign_bits({position: leaves[position].size for position in user_positions})
        moves_state, is_observed = _bits_read(problem, bits, bit_count)
        for position, leaf_bits in bits.items():
            dynamics[position] = moves_state[leaf_bits]
            reports[position] = is_observed[leaf_bits] & ~moves_state[leaf_bits]
    return Reach(dynamics=_joined(dynamics.values()), reports=_joined(reports.values()))


def _joined(flags: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, bool), *flags])


def _assign_bits(sizes: dict[int, int]) -> tuple[dict[int, np.ndarray], int]:
    """Given the sizes of some leaves by position, return the index of a bit for each element; and how many bits."""
    bits = {}
    count = 0
    for position, size in sizes.items():
        if size <= _MOST_TOLD_APART:
            bits[position] = count + np.arange(size)
            count += size
        else:
            bits[position] = np.full(size, count)
            count += 1
    return bits, count


def _bits_read(problem: FlatProblem, bits: dict[int, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Flag each of `count` bits that the functions which move the state read; and each that `observe` reads.

    `bits` gives, for some leaves of p by position, the index of each element's bit.
    """
    assert problem.user_results is not None
    t, y = problem.point
    closed, (moving_shapes, _) = jax.make_jaxpr(problem.user_results, return_shape=True)(t, y, problem.parameters)
    leaves = jax.tree.leaves(problem.parameters)
    sources = [_uniform(0) for _ in leaves]
    for position, leaf_bits in bits.items():
        if leaf_bits.size > _MOST_TOLD_APART:
            sources[position] = _uniform(1 << int(leaf_bits[0]))
        else:
            sources[position] = (1 << leaf_bits.astype(object)).reshape(leaves[position].shape)
    of_t = of_y = _uniform(0)
    results = _Follower().run(closed, [of_t, of_y, *sources])

    def flags(results: Sequence[Sources]) -> np.ndarray:
        read = _union(results)
        return np.array([bool(read >> bit & 1) for bit in range(count)], bool)

    return flags(results[: len(moving_shapes)]), flags(results[len(moving_shapes) :])
