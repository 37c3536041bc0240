"""What is known about a system before it runs, and the linear solver that suits it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

from jaxode.algebra.banded import Banded
from jaxode.algebra.lu import BLOCK, DenseSolver, Inverted, LinearSolver, Sparse, Unrolled
from jaxode.compiler.cost import MOST_EQUATIONS, MOST_FACTOR_ENTRIES
from jaxode.compiler.graph.builder import Unsupported
from jaxode.core.program import Target
from jaxode.sparse.elimination import plan_elimination
from jaxode.sparse.pattern import Pattern

LARGEST_DENSE = 10_000  # Equations, on XLA. A Jacobian and its factors then take 1.6 GB for each member.
# XLA compiles a large unrolled LU too slowly. So it gets one for any system of up to so many equations,
_XLA_ELEMENTWISE = 8
# and for one of up to so many, if its factorisation has at most so many multiplications.
_XLA_SPARSE = 24
_XLA_OPERATIONS = 200
# The band solver does less arithmetic than a dense one, but in a loop over the rows. So it is used only for a system of
# at least so many equations, whose size is over so many times the width of its band.
_LEAST_BANDED = 40
_SIZE_PER_DIAGONAL = 5
_DENSE_BYTES_PER_ENTRY = 32  # A bound, for a Jacobian and its factors together.


@dataclass(frozen=True, eq=False)
class Structure:
    """The shape of a system's Jacobian.

    Attributes:
        size: The number of equations, without any that were added for derivatives.
        pattern: Finds the sparsity of their Jacobian, which only implicit methods ask for.
        blocks: The state is one or more blocks of `size` numbers, each with the same Jacobian. Each is a derivative
            in a set of directions, which are numbered. It depends only on the blocks of the subsets. For instance,
            the state and its tangents in two directions are ({}, {0}, {1}); a mixed second derivative is {0, 1}.
    """

    size: int
    pattern: Callable[[], Pattern]
    blocks: tuple[frozenset[int], ...] = (frozenset(),)
    _solvers: dict[tuple[Target, bool], LinearSolver] = field(default_factory=dict)

    @staticmethod
    def of(size: int, find: Callable[[], Pattern]) -> "Structure":
        """Describe a system whose pattern is found once, when first needed."""
        return Structure(size=size, pattern=cache(find))

    @cached_property
    def levels(self) -> tuple[int, ...]:
        """Each block's order of derivative."""
        return tuple(map(len, self.blocks))

    def with_tangents(self, count: int) -> "Structure":
        """Append the derivative of every block, for each of so many more directions."""
        first = len(frozenset[int]().union(*self.blocks))
        added = (block | {direction} for direction in range(first, first + count) for block in self.blocks)
        return replace(self, blocks=(*self.blocks, *added))

    def is_too_large(self, target: Target, pivoting: bool) -> bool:
        """Tell whether the Jacobian would have to be dense, and is too large for that."""
        if self.size <= LARGEST_DENSE or _band(self.pattern()) is not None:
            return False
        if not target.is_kernel or self.size > MOST_EQUATIONS:
            return True
        return plan_elimination(self.pattern(), pivoting, MOST_FACTOR_ENTRIES) is None

    def matrix_bytes(self) -> int:
        """Bound the memory of a dense Jacobian and its factors on XLA; 0 if the system is banded."""
        return 0 if _band(self.pattern()) else _DENSE_BYTES_PER_ENTRY * self.size**2

    def solver(self, target: Target, pivoting: bool) -> LinearSolver:
        """Choose a solver. `pivoting` is needed where a bad pivot cannot be mended by a shorter step."""
        key = target, pivoting
        if key not in self._solvers:
            on_xla = _accelerator_solver if target is Target.ACCELERATOR else _xla_solver
            choose = _kernel_solver if target.is_kernel else on_xla
            self._solvers[key] = choose(self.pattern(), pivoting)
        return self._solvers[key]


def _kernel_solver(pattern: Pattern, pivoting: bool) -> LinearSolver:
    """Plan the kernel's sparse elimination, or refuse a system whose factors would be too large."""
    if (plan := plan_elimination(pattern, pivoting, MOST_FACTOR_ENTRIES)) is None:
        raise Unsupported(
            f"the system is too large: the factors of its Jacobian would have over {MOST_FACTOR_ENTRIES:,} entries",
            "If it is not stiff, name an explicit method.",
        )
    return Sparse(pattern, plan)


def _xla_solver(pattern: Pattern, pivoting: bool) -> LinearSolver:
    """Choose by size: unrolled code for a small system, then the band solver if it suits, and else the library's LU."""
    if pattern.size <= _XLA_ELEMENTWISE:
        return DenseSolver(pattern, elementwise=True) if pivoting else Unrolled(pattern)
    if not pivoting and pattern.size <= _XLA_SPARSE and Unrolled(pattern).operations <= _XLA_OPERATIONS:
        return Unrolled(pattern)
    return _band(pattern) or DenseSolver(pattern, elementwise=False)


def _accelerator_solver(pattern: Pattern, pivoting: bool) -> LinearSolver:
    """Choose as for a CPU, but invert in blocks where that would unroll more than one block."""
    solver = _xla_solver(pattern, pivoting)
    return Inverted(pattern) if isinstance(solver, Unrolled) and pattern.size > BLOCK else solver


def _band(pattern: Pattern) -> Banded | None:
    """Return a band solver, if the system is large enough and its band narrow enough for that to pay."""
    if pattern.sparse is None or pattern.size < _LEAST_BANDED:
        return None
    band = Banded.narrowest(pattern)
    return band if band.width < pattern.size // _SIZE_PER_DIAGONAL else None
