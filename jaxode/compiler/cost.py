"""Estimate what a function costs from its trace, and choose its form. Every size limit of the kernel is here.

*Unrolled* code has an operation for each scalar. It runs fastest, and folds away the zeros of a constant matrix, but
LLVM takes about 0.1 ms for each operation. *Looped* code has a loop for each long array. `measure` gives the `Size` of
a jaxpr in both forms, and the other functions decide by that size.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler.densities import Content, count_operations, length_of, result_if_free
from jaxode.compiler.expansions import expansion
from jaxode.compiler.graph.builder import Unsupported
from jaxode.jaxprs.interpreter import Interpreter, all_equations
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import AnyJaxpr, Branches, Constant, Scan, WhileLoop, open_jaxpr
from jaxode.jaxprs.table import Nature, named
from jaxode.sparse.pattern import Pattern

MOST_EQUATIONS = 20_000
MOST_OPERATIONS = 1_000_000  # In a graph, before what is dead has been dropped.
MOST_FACTOR_ENTRIES = 8_000_000  # In L and U, which then take 64 MB for each member.
MOST_WORKSPACE = 2**30  # Bytes for each thread. Beyond it, fewer members run side by side.
# A GPU's driver sets aside the local memory of every thread that could run: at this size, 7 GB on an A100.
MOST_THREAD_BYTES = 2**15
MOST_THREAD_OPERATIONS = 150_000  # With every call inlined, as a thread has them.
LONGEST = 20  # In looped code, the most elements of an array that is unrolled.
LONGEST_PIECE = 400  # Operations in one LLVM function, if it can be cut. LLVM's time grows faster than its length.

# The thresholds below trade the kernel's speed against the length of its code, and so the time to compile it.
# A call costs a few dozen operations, so anything shorter is inlined. But a step uses f and a solve nine times, and
# with so many copies it outgrows the cache of instructions.
_MOST_INLINED = 60
_MOST_UNROLLED = 2_000  # Operations that may be unrolled merely because they run faster so.
_MOST_UNROLLED_IRREGULAR = 300_000  # Operations that may be unrolled because loops would do far more work.
_MOST_UNROLLED_JACOBIAN = 100_000  # Operations that may be unrolled to find a Jacobian by its structure.
_MOST_UNROLLED_TANGENTS = 30_000  # Operations in f, times the tangents for which its derivative is unrolled.
_LONGEST_STRAIGHT = 6_000  # Operations in one function that LLVM is given as they are.
_MOST_WASTE = 2  # A loop may do this many times the work that is needed.
_LEAST_SHORTENING = 2  # Straight code is turned into loops only if that makes it over this many times shorter.
_INDEXING_ALLOWANCE = 10  # A scan that indexes may be unrolled to this many times `_MOST_UNROLLED` equations.
_HISTORY_ALLOWANCE = 16  # With a short state, a stepper's arrays are unrolled up to this many times `LONGEST`.
_LEAST_EXPANSION = 4  # A function with over this many results for each operand is one that `is_fused` may inline.
_MOSTLY_SCALAR = 3  # Code that unrolling makes at most this many times longer gains little from its loops.
_FEW_COLOURS = 12  # So many evaluations cost no more than the stages of a step.
_FEW_ELEMENTARY = 8  # So many elementary functions are inlined.

# Estimates, in simple operations.
_LOOP_OPERATIONS = 8  # The frame of a loop.
_CALL_OPERATIONS = 3  # The call of an elementary function.
_ELEMENTARY_OPERATIONS = 35  # The body of `exp`, or of another elementary function.
_ENTRY_OPERATIONS = 4  # For each entry of a Jacobian that is found by its structure.

_DERIVATIVE_COST = 2  # A function with its derivative in one direction takes about this many times the operations.
_STAGES = 8  # The linear solves in a typical stiff step.

ELEMENTARY = {"exp", "exp2", "expm1", "log", "log2", "log1p", "pow", "logistic", "sin", "cos", "tan"}
ELEMENTARY |= {"sinh", "cosh", "tanh"}
_INDEXING = named(Nature.INDEXES) - {"select_n"}


class Size(NamedTuple):
    """How long a function's code is in each form, and how much work it does, in simple operations.

    Attributes:
        unrolled: The length of its unrolled code, with each elementary function as a call.
        elementary: How many elementary functions it evaluates.
        looped_code: The length of its looped code.
        looped_work: The operations that its looped code runs.
        has_loops: Whether it holds a loop that cannot be unrolled.
    """

    unrolled: float = 0
    elementary: float = 0
    looped_code: float = 0
    looped_work: float = 0
    has_loops: bool = False

    def plus(self, other: "Size") -> "Size":
        """Return the size of both functions together."""
        return Size(
            unrolled=self.unrolled + other.unrolled,
            elementary=self.elementary + other.elementary,
            looped_code=self.looped_code + other.looped_code,
            looped_work=self.looped_work + other.looped_work,
            has_loops=self.has_loops or other.has_loops,
        )

    def times(self, count: int) -> "Size":
        """Return the size of so many copies."""
        return Size(
            unrolled=count * self.unrolled,
            elementary=count * self.elementary,
            looped_code=count * self.looped_code,
            looped_work=count * self.looped_work,
            has_loops=self.has_loops,
        )

    @property
    def inlined(self) -> float:
        """The length of the unrolled code, with the elementary functions inlined. That is also the work it does."""
        return self.unrolled + _ELEMENTARY_OPERATIONS * self.elementary

    @property
    def is_irregular(self) -> bool:
        """Whether the function is unrolled because its loops would work mostly on zeros, which unrolling folds away."""
        return _MOST_WASTE * self.inlined < self.looped_work and self.unrolled <= _MOST_UNROLLED_IRREGULAR

    @property
    def work(self) -> float:
        """The operations that the function runs."""
        return self.inlined if self.is_irregular else self.looped_work

    @property
    def shortest_code(self) -> float:
        """The length of the code in whichever form is shorter, with the elementary functions counted in full."""
        return min(self.inlined, self.looped_code + _ELEMENTARY_OPERATIONS * self.elementary)

    @property
    def code(self) -> float:
        """The length of the code, in the form that suits the function."""
        return self.inlined if self.is_irregular else self.shortest_code

    @property
    def is_called(self) -> bool:
        """Whether the function is called rather than inlined.

        It is if its code is long, or if it has loops beside which a call costs nothing.
        """
        is_more_than_one_simple_loop = self.looped_code > _LOOP_OPERATIONS + 1
        return is_called(self.code) or (self.work > _MOST_UNROLLED and is_more_than_one_simple_loop)


class Form(NamedTuple):
    """How the code of some function is built.

    Attributes:
        longest: The most elements of an array that is unrolled.
        is_settled: Whether the functions that it calls take the same form, and are inlined.
        invokes: Whether elementary functions are called, rather than inlined.
        is_straight: Whether it must have no branch or loop, so that it can be differentiated by its structure.
    """

    longest: float
    is_settled: bool = False
    invokes: bool = False
    is_straight: bool = False


def check_size(equations: int) -> None:
    """Refuse a system that has too many equations, not counting those that its derivatives add."""
    if equations > MOST_EQUATIONS:
        raise Unsupported(
            f"the system is too large: it has {equations:,} equations, and the limit is {MOST_EQUATIONS:,}"
        )


def form_of_program(length: int) -> Form:
    """Choose the form of a stepper for a state of some length. A short state has its stages and history unrolled."""
    return Form(longest=_HISTORY_ALLOWANCE * LONGEST if length <= LONGEST else LONGEST)


def form_of_function(size: Size, caller: Form) -> Form:
    """Choose the form of a function that a stepper calls, given the function's size and the caller's form."""
    invokes = size.elementary > _FEW_ELEMENTARY
    if size.is_irregular:
        return Form(longest=math.inf, is_settled=True, invokes=invokes)
    if size.inlined > _MOST_UNROLLED:
        longest: float = LONGEST
    elif size.is_called:  # It cannot be fused with the stepper's loops, so it has no use for loops of its own.
        longest = max(caller.longest, _MOST_UNROLLED)
    else:
        longest = caller.longest
    return Form(longest=longest, is_settled=not size.has_loops, invokes=invokes)


def is_called(operations: float) -> bool:
    """Tell whether code of some length is emitted once and called, rather than inlined."""
    return operations > _MOST_INLINED


def is_fused(size: Size, operands: int, results: int) -> bool:
    """Tell whether to inline a function that would be called, given how many elements it takes and returns.

    One that expands a few numbers into very many, as a gradient in a network's weights does, would spend its time
    on storing them. Once it is inlined, they go straight into what reads them.
    """
    code = size.code if size.is_irregular else min(size.code, size.looped_code)
    expands = results > max(_MOST_UNROLLED, _LEAST_EXPANSION * operands)
    return expands and code <= _MOST_UNROLLED


def are_table_loops_unrolled(operations: float) -> bool:
    """Tell whether a sparse algorithm that runs so many operations is unrolled, rather than loop over its tables."""
    return operations <= _MOST_UNROLLED


def may_reroll(operations: int) -> bool:
    """Tell whether straight code is long enough for LLVM's time to matter more than the speed that loops would lose."""
    return operations > _LONGEST_STRAIGHT


def is_rerolled(operations: int, as_loops: int) -> bool:
    """Tell whether straight code of so many operations is turned into loops, whose code would be `as_loops` long."""
    return may_reroll(operations) and _LEAST_SHORTENING * as_loops < operations


def is_scan_unrolled(body: AnyJaxpr, length: int) -> bool:
    """Tell whether the passes of a scan are unrolled.

    A body that indexes is allowed more, since its counter is then a constant, and so are its indices.
    """
    indexes = any(equation.primitive.name in _INDEXING for equation in open_jaxpr(body)[0].eqns)
    if indexes:
        equations = sum(1 for _ in all_equations(body))
        return length * equations <= _INDEXING_ALLOWANCE * _MOST_UNROLLED
    size = measure(body)
    return length == 1 or length * size.shortest_code <= _MOST_UNROLLED


def is_differentiated_by_structure(size: Size, pattern: Pattern) -> bool:
    """Tell whether a Jacobian is summed over the paths through f, rather than taken by colours of columns.

    Args:
        size: The size of the Jacobian's product with a vector. Summing unrolls it once; each colour evaluates it.
        pattern: The Jacobian's pattern.
    """
    if size.has_loops:
        return False
    is_mostly_scalar = size.unrolled <= _MOSTLY_SCALAR * size.looped_code
    if size.is_irregular or is_mostly_scalar or size.unrolled <= _MOST_UNROLLED:
        return True
    return size.unrolled <= _MOST_UNROLLED_JACOBIAN and pattern.colours.max() >= _FEW_COLOURS


def jacobian_work(f: Size, pattern: Pattern) -> float:
    """Estimate the operations in a Jacobian, given the size of f."""
    one_product = _DERIVATIVE_COST * f.work
    if is_differentiated_by_structure(f.times(_DERIVATIVE_COST), pattern):
        return one_product + _ENTRY_OPERATIONS * pattern.count
    colours = pattern.colours.max() + 1
    return one_product * colours


def are_tangents_looped(f: Size, tangents: int) -> bool:
    """Tell whether a loop differentiates f for each tangent, rather than one pass find its slopes for all of them."""
    are_many = tangents > LONGEST or tangents * f.code > _MOST_UNROLLED_TANGENTS
    return f.is_called and tangents > 1 and are_many


def are_couplings_formed(f: Size, pattern: Pattern, tangents: int) -> bool:
    """Tell whether a stiff step forms a matrix for each tangent, rather than differentiate f twice in each stage.

    The matrix is the derivative of the Jacobian along the tangent. Each stage multiplies a vector by it.
    """
    one_multiplication = 2 * pattern.count  # A product and a sum for each entry.
    with_matrix = _DERIVATIVE_COST * jacobian_work(f, pattern) + _STAGES * one_multiplication
    without_matrix = _STAGES * _DERIVATIVE_COST**2 * f.work
    return with_matrix < without_matrix and tangents * pattern.count <= MOST_FACTOR_ENTRIES


_sizes: WeakKeyDictionary[AnyJaxpr, dict[tuple[bool, ...] | None, Size]] = WeakKeyDictionary()


def measure(closed: AnyJaxpr, wanted: tuple[bool, ...] | None = None) -> Size:
    """Estimate the size of the part of a jaxpr that computes the results flagged as `wanted`; by default, all."""
    known = _sizes.setdefault(closed, {})
    if wanted not in known:
        measurer = _Measurer()
        measurer.run(closed, [Content()] * len(open_jaxpr(closed)[0].invars), wanted)
        known[wanted] = measurer.total
    return known[wanted]


class _Measurer(Interpreter[Content]):
    """Adds up in `total` the sizes of the equations that it goes through."""

    unused = Content()

    def __init__(self) -> None:
        self.total = Size()

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Content:
        if not isinstance(shape.dtype, np.dtype):  # A PRNG key.
            return Content()
        array = np.asarray(value)
        return Content(density=np.count_nonzero(array) / max(array.size, 1), is_constant=True)

    def primitive(self, equation: JaxprEqn, operands: list[Content], used: Flags) -> Sequence[Content]:
        if (expanded := expansion(equation)) is not None:
            return self.run(expanded, operands, used)
        if equation.primitive.name == "jaxode_solve":
            work = equation.params["plan"].operations
            size = Size(unrolled=work, looped_code=_MOST_UNROLLED, looped_work=work, has_loops=True)
            return self._add(equation, size)
        size, result = _measure_primitive(equation, operands)
        return self._add(equation, size, result)

    def branches(self, equation: JaxprEqn, cond: Branches[Content]) -> Sequence[Content]:
        return self._add(equation, reduce(Size.plus, map(measure, cond.functions)))

    def while_loop(self, equation: JaxprEqn, loop: WhileLoop[Content]) -> Sequence[Content]:
        one_pass = measure(loop.test).plus(measure(loop.body))
        return self._add(equation, one_pass._replace(has_loops=True))

    def scan(self, equation: JaxprEqn, scan: Scan[Content]) -> Sequence[Content]:
        body = measure(scan.body)
        if is_scan_unrolled(scan.body, scan.length):
            return self._add(equation, body.times(scan.length))
        loops = 1 + len(scan.constants) + len(scan.state)  # The scan's own, and one to store each of those arrays.
        code = body.code + _LOOP_OPERATIONS * loops
        work = scan.length * body.work
        return self._add(equation, Size(unrolled=work, looped_code=code, looped_work=work, has_loops=True))

    def _add(self, equation: JaxprEqn, size: Size, result: Content = unused) -> list[Content]:
        """Count an equation, and return `result` as the content of each of its results."""
        self.total = self.total.plus(size)
        return [result] * len(equation.outvars)


def _measure_primitive(equation: JaxprEqn, operands: list[Content]) -> tuple[Size, Content]:
    """Return the size of an equation that holds no other, and the content of its result."""
    if (result := result_if_free(equation, operands)) is not None:
        return Size(), result
    name = equation.primitive.name
    count = count_operations(equation, operands)
    is_elementary = name in ELEMENTARY
    is_whole_power = name == "pow" and operands[1].is_constant and operands[1].density < 1  # As in `c ** orders`.
    calls = count.unrolled if is_elementary and not is_whole_power else 0
    unrolled = count.unrolled + (_CALL_OPERATIONS - 1) * calls  # Each call has been counted once already.
    longest_array = max(length_of(equation.outvars[0]), *map(length_of, equation.invars))
    if longest_array <= LONGEST:  # Short arrays are unrolled even in looped code.
        looped_code = unrolled
        looped_work = unrolled + _ELEMENTARY_OPERATIONS * calls
    else:
        per_element = _CALL_OPERATIONS + _ELEMENTARY_OPERATIONS if is_elementary else 1
        looped_code = _LOOP_OPERATIONS + per_element
        looped_work = per_element * count.looped
    size = Size(unrolled=unrolled, elementary=calls, looped_code=looped_code, looped_work=looped_work)
    return size, Content(density=count.density)
