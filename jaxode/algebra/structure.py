"""What is known about a system before it runs, and the linear solver that suits it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from jaxode.algebra.banded import Banded
from jaxode.algebra.lu import Dense, Solver, Unrolled
from jaxode.algebra.sparsity import Pattern
from jaxode.program import Target
from jaxode.scalar.graph import Unsupported

LARGEST_DENSE = 10_000  # Equations. A Jacobian and its factors then take 1.6 GB for each member.
_KERNEL_OPERATIONS = 15_000
_KERNEL_PIVOTED = 24
_XLA_ELEMENTWISE = 8
_XLA_SPARSE, _XLA_OPERATIONS = 24, 200  # Beyond these, XLA compiles a written-out LU too slowly.


@dataclass(frozen=True, eq=False)
class Structure:
    """The shape of a system's Jacobian.

    Attributes:
        size: The number of equations, without any that were added for derivatives.
        pattern: Finds their sparsity, which only implicit methods ask for.
        levels: The state is one or more blocks of `size` numbers, each with the same Jacobian. A
            block's level is its order of derivative, and it depends only on blocks of lower level.
    """

    size: int
    pattern: Callable[[], Pattern]
    levels: tuple[int, ...] = (0,)
    _solvers: dict[Any, Solver] = field(default_factory=dict)

    @staticmethod
    def of(size: int, find: Callable[[], Pattern]) -> "Structure":
        """Describe a system whose pattern is found once, when first needed."""
        return Structure(size, cache(find))

    def is_too_large(self) -> bool:
        """Tell whether the Jacobian would have to be dense, and is too large for that."""
        return self.size > LARGEST_DENSE and _band(self.pattern()) is None

    def matrix_bytes(self) -> int:
        """Bound the memory of a dense Jacobian and its factors; 0 if the system is banded."""
        return 0 if _band(self.pattern()) else 32 * self.size**2

    def solver(self, target: Target, pivoting: bool) -> Solver:
        """Choose a solver. `pivoting` is needed where a bad pivot cannot be mended by a shorter step."""
        key = target, pivoting
        if key not in self._solvers:
            choose = _kernel_solver if target.is_kernel else _xla_solver
            self._solvers[key] = choose(self.pattern(), pivoting, target)
        return self._solvers[key]


def _kernel_solver(pattern: Pattern, pivoting: bool, target: Target) -> Solver:
    if target.is_rolled:
        if (band := _band(pattern)) is None:
            raise Unsupported("the system is too large to be written out, and its Jacobian has no narrow band")
        return band
    if pivoting and pattern.size <= _KERNEL_PIVOTED:
        return Dense(pattern, elementwise=True)
    unrolled = Unrolled(pattern)
    if pivoting or len(pattern.entries[0]) > _KERNEL_OPERATIONS // 4 or unrolled.operations > _KERNEL_OPERATIONS:
        raise Unsupported("the system is too large: its LU factorisation cannot be written out")
    return unrolled


def _xla_solver(pattern: Pattern, pivoting: bool, target: Target) -> Solver:
    if pattern.size <= _XLA_ELEMENTWISE:
        return Dense(pattern, elementwise=True) if pivoting else Unrolled(pattern)
    if not pivoting and pattern.size <= _XLA_SPARSE and Unrolled(pattern).operations <= _XLA_OPERATIONS:
        return Unrolled(pattern)
    band = _band(pattern)
    return Dense(pattern, elementwise=False) if band is None else replace(band, run=target.run)


def _band(pattern: Pattern) -> Banded | None:
    if pattern.rows is None or pattern.size < 40:
        return None
    band = Banded.narrowest(pattern)
    return band if band.width < pattern.size // 5 else None
