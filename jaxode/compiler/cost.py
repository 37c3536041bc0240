"""Estimate what a function costs from its trace, and choose its form. Every size limit of the kernel is here.

Code that is *written out* has an operation for each scalar. It runs fastest, and folds away the zeros of a constant
matrix, but LLVM takes about 0.1 ms for each operation. Code that is *rolled* has a loop for each long array.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.trace.expansions import expansion
from jaxode.jaxprs.interpreter import Interpreter, all_equations
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import AnyJaxpr, Branches, Constant, Scan, WhileLoop, open_jaxpr
from jaxode.jaxprs.table import MOVING, Nature, named
from jaxode.sparse.pattern import Pattern

MOST_EQUATIONS = 20_000
MOST_OPERATIONS = 1_000_000  # In a graph, before what is dead has been dropped.
MOST_FACTOR_ENTRIES = 8_000_000  # In L and U, which then take 64 MB for each member.
MOST_WORKSPACE = 2**30  # Bytes for each thread. Beyond it, fewer members run side by side.
# A GPU's driver sets aside the local memory of every thread that could run: at this size, 7 GB on an A100.
MOST_THREAD_BYTES = 2**15
MOST_THREAD_OPERATIONS = 150_000  # With every call written out, as a thread has them.
LONGEST = 20  # In rolled code, the most elements of an array that are written out.
LONGEST_PIECE = 400  # Operations in one LLVM function, if it can be cut. LLVM's time grows faster than its length.

# Operations. A call costs a few dozen, so anything shorter is written where it is used. But a step uses f and a solve
# nine times, and with so many copies it outgrows the cache of instructions.
_CALLED = 60
_WRITTEN = 2_000  # Operations that may be written out merely because they run faster so.
_LONGEST_STRAIGHT = 6_000  # Operations in one function that LLVM is given as they are.
_MOST_WRITTEN = 300_000  # Operations that may be written out because loops would do far more work.
_MOST_DIFFERENTIATED = 100_000  # Operations that may be written out to find a Jacobian by its structure.
_MOST_SHARED = 30_000  # Operations in f, times the tangents for which its derivative is written out.
_WASTE = 2  # How many times the work that is needed a loop may do.
_EXPANSION = 4
_FEW_COLOURS = 12  # So many evaluations cost no more than the stages of a step.
_STAGES = 8  # The linear solves in a typical stiff step.
_FEW_ELEMENTARY = 8  # So many elementary functions are written where they are used.
_LOOP = 8
_INVOCATION = 3
_ELEMENTARY = 35  # Operations in the frame of a loop, in a call, and in `exp` and its like.

ELEMENTARY = {"exp", "exp2", "expm1", "log", "log2", "log1p", "pow", "logistic", "sin", "cos", "tan"}
ELEMENTARY |= {"sinh", "cosh", "tanh"}
_PRODUCTS = {"mul", "pow", "div", "and", "select_n"}
_JOINS = {"concatenate", "stack", "pad"}
_FREE = MOVING | {"gather", "dynamic_slice", "iota", "convert_element_type"}
_INDEXING = named(Nature.INDEXES) - {"select_n"}


class Size(NamedTuple):
    """What a function takes.

    Attributes:
        written: The operations if it is written out, with each elementary function as a call.
        elementary: How many such functions it evaluates.
        rolled: The operations in its code if it is rolled.
        looped: The simple operations that the rolled code runs.
        has_loops: Whether it holds a loop that cannot be written out.
    """

    written: float = 0
    elementary: float = 0
    rolled: float = 0
    looped: float = 0
    has_loops: bool = False

    def plus(self, other: "Size") -> "Size":
        """Return the size of both."""
        written, elementary, rolled, looped = (a + b for a, b in zip(self[:4], other[:4], strict=True))
        return Size(
            written=written,
            elementary=elementary,
            rolled=rolled,
            looped=looped,
            has_loops=self.has_loops or other.has_loops,
        )

    def times(self, count: int) -> "Size":
        """Return the size of so many copies."""
        written, elementary, rolled, looped = (count * x for x in self[:4])
        return Size(written, elementary, rolled, looped, self.has_loops)

    @property
    def is_irregular(self) -> bool:
        """Whether most of the work of its loops would be on zeros that writing it out folds away."""
        return _WASTE * self.inlined < self.looped and self.written <= _MOST_WRITTEN

    @property
    def work(self) -> float:
        """The simple operations that it runs."""
        return self.inlined if self.is_irregular else self.looped

    @property
    def inlined(self) -> float:
        """The operations if it is written out, elementary functions and all."""
        return self.written + _ELEMENTARY * self.elementary

    @property
    def is_called(self) -> bool:
        """Whether it is written once: because its code is long, or it has loops beside which a call costs nothing."""
        return is_called(self.code) or self.work > _WRITTEN and self.rolled > _LOOP + 1

    @property
    def code(self) -> float:
        """The operations in its code, in the form that suits it."""
        return self.inlined if self.is_irregular else min(self.inlined, self.rolled + _ELEMENTARY * self.elementary)


class Form(NamedTuple):
    """How the code of some function is built.

    Attributes:
        longest: The most elements of an array that are written out.
        is_settled: Whether the functions that it calls take the same form, and are written where they are used.
        invokes: Whether elementary functions are called, rather than written where they are used.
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
    """Choose the form of a stepper for a state of some length. A short one has its stages and history written out."""
    return Form(16 * LONGEST if length <= LONGEST else LONGEST)


def form_of_function(size: Size, caller: Form) -> Form:
    """Choose the form of a function that a stepper calls."""
    invokes = size.elementary > _FEW_ELEMENTARY
    if size.is_irregular:
        return Form(longest=math.inf, is_settled=True, invokes=invokes)
    if size.inlined > _WRITTEN:
        return Form(longest=LONGEST, is_settled=not size.has_loops, invokes=invokes)
    # What is called cannot be fused with the stepper's loops, so it has no use for loops of its own.
    return Form(longest=max(caller.longest, _WRITTEN * size.is_called), is_settled=not size.has_loops, invokes=invokes)


def is_called(operations: float) -> bool:
    """Tell whether code of some length is written once and called."""
    return operations > _CALLED


def is_fused(size: Size, operands: int, results: int) -> bool:
    """Tell whether a function that would be called is written in place, given the elements that it takes and gives.

    One that expands a few numbers into very many, as a gradient in a network's weights does, would spend its time
    on storing them. In place, they go straight into what reads them.
    """
    code = size.code if size.is_irregular else min(size.code, size.rolled)
    return results > max(_WRITTEN, _EXPANSION * operands) and code <= _WRITTEN


def is_written_out(operations: float) -> bool:
    """Tell whether loops over tables that run so many operations are written out instead."""
    return operations <= _WRITTEN


def may_reroll(operations: int) -> bool:
    """Tell whether straight code is long enough for LLVM's time to matter more than the speed that loops would lose."""
    return operations > _LONGEST_STRAIGHT


def is_rerolled(operations: int, as_loops: int) -> bool:
    """Tell whether such code is turned into loops, given how long they would be."""
    return may_reroll(operations) and _WASTE * as_loops < operations


def is_unrolled(body: AnyJaxpr, length: int) -> bool:
    """Tell whether the passes of a scan are written out. Then its counter is a constant, and so are its indices."""
    indexes = any(inner.primitive.name in _INDEXING for inner in open_jaxpr(body)[0].eqns)
    if indexes:
        return length * sum(1 for _ in all_equations(body)) <= 10 * _WRITTEN
    size = measure(body)
    return length == 1 or length * min(size.inlined, size.rolled + _ELEMENTARY * size.elementary) <= _WRITTEN


def is_differentiated_by_structure(size: Size, pattern: Pattern) -> bool:
    """Tell how to find a Jacobian, given the size of its product with a vector: else it takes one for each colour."""
    if size.has_loops:
        return False
    is_mostly_scalar = size.written <= 3 * size.rolled
    if size.is_irregular or is_mostly_scalar or size.written <= _WRITTEN:
        return True
    return size.written <= _MOST_DIFFERENTIATED and pattern.colours.max() >= _FEW_COLOURS


def jacobian_work(f: Size, pattern: Pattern) -> float:
    """Estimate the operations in a Jacobian, given the size of f."""
    if is_differentiated_by_structure(f.times(2), pattern):
        return 2 * f.work + 4 * pattern.count
    return 2 * f.work * (pattern.colours.max() + 1)


def are_tangents_looped(f: Size, tangents: int) -> bool:
    """Tell whether a loop differentiates f for each tangent, rather than one pass find its slopes for all of them."""
    return f.is_called and tangents > 1 and (tangents > LONGEST or tangents * f.code > _MOST_SHARED)


def are_couplings_formed(f: Size, pattern: Pattern, tangents: int) -> bool:
    """Tell whether a stiff step forms a matrix for each tangent, rather than differentiate f twice in each stage."""
    formed = 2 * jacobian_work(f, pattern) + _STAGES * 2 * pattern.count
    return formed < _STAGES * 4 * f.work and tangents * pattern.count <= MOST_FACTOR_ENTRIES


class _Content(NamedTuple):
    """What is known of an array: the share of its elements that do not fold away, and whether all are constants."""

    density: float = 1.0
    is_constant: bool = False


_sizes: WeakKeyDictionary[AnyJaxpr, dict[tuple[bool, ...] | None, Size]] = WeakKeyDictionary()


def measure(closed: AnyJaxpr, wanted: tuple[bool, ...] | None = None) -> Size:
    """Estimate the size of what computes a jaxpr's wanted results."""
    known = _sizes.setdefault(closed, {})
    if wanted not in known:
        measurer = _Measurer()
        measurer.run(closed, [_Content()] * len(open_jaxpr(closed)[0].invars), wanted)
        known[wanted] = measurer.total
    return known[wanted]


class _Measurer(Interpreter[_Content]):
    """Adds up the sizes of the equations that it goes through."""

    unused = _Content()

    def __init__(self) -> None:
        self.total = Size()

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> _Content:
        if not isinstance(shape.dtype, np.dtype):  # A PRNG key.
            return _Content()
        array = np.asarray(value)
        return _Content(density=np.count_nonzero(array) / max(array.size, 1), is_constant=True)

    def primitive(self, equation: JaxprEqn, operands: list[_Content], used: Flags) -> Sequence[_Content]:
        if (expanded := expansion(equation)) is not None:
            return self.run(expanded, operands, used)
        if equation.primitive.name == "jaxode_solve":
            work = equation.params["plan"].operations
            return self._add(equation, Size(written=work, elementary=0, rolled=_WRITTEN, looped=work, has_loops=True))
        return self._add(equation, *_primitive(equation, operands))

    def branches(self, equation: JaxprEqn, cond: Branches[_Content]) -> Sequence[_Content]:
        return self._add(equation, reduce(Size.plus, map(measure, cond.functions)))

    def while_loop(self, equation: JaxprEqn, loop: WhileLoop[_Content]) -> Sequence[_Content]:
        return self._add(equation, measure(loop.test).plus(measure(loop.body))._replace(has_loops=True))

    def scan(self, equation: JaxprEqn, scan: Scan[_Content]) -> Sequence[_Content]:
        body = measure(scan.body)
        if is_unrolled(scan.body, scan.length):
            return self._add(equation, body.times(scan.length))
        code = body.code + _LOOP * (1 + len(scan.constants) + len(scan.state))
        work = scan.length * body.work
        return self._add(equation, Size(written=work, elementary=0, rolled=code, looped=work, has_loops=True))

    def _add(self, equation: JaxprEqn, size: Size, result: _Content = unused) -> list[_Content]:
        self.total = self.total.plus(size)
        return [result] * len(equation.outvars)


def _length(atom: Var | Literal) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _primitive(equation: JaxprEqn, operands: list[_Content]) -> tuple[Size, _Content]:
    name = equation.primitive.name
    length = _length(equation.outvars[0])
    lengths = list(map(_length, equation.invars))
    is_constant = all(operand.is_constant for operand in operands)
    if name in _JOINS:
        filled = sum(operand.density * n for operand, n in zip(operands, lengths, strict=True))
        padding = operands[1].density * length if name == "pad" else 0
        return Size(), _Content(min((filled + padding) / max(length, 1), 1), is_constant)
    if name in _FREE or not operands:
        return Size(), _Content(operands[0].density if operands else 1, is_constant)
    if is_constant:  # What is derived from a sparse constant stays as repetitive, even if it is no longer zero.
        return Size(), _Content(density=min(operand.density or 1 for operand in operands), is_constant=True)
    needed, looped, density = _operations(equation, operands, lengths)
    is_elementary = name in ELEMENTARY
    is_whole_power = name == "pow" and operands[1].is_constant and operands[1].density < 1  # As in `c ** orders`.
    calls = needed * (is_elementary and not is_whole_power)
    written = needed + (_INVOCATION - 1) * calls
    if max(length, *lengths) <= LONGEST:
        return Size(written=written, elementary=calls, rolled=written, looped=written + _ELEMENTARY * calls), _Content(
            density
        )
    each = _INVOCATION + _ELEMENTARY if is_elementary else 1
    return Size(written=written, elementary=calls, rolled=_LOOP + each, looped=each * looped), _Content(density)


def _operations(equation: JaxprEqn, operands: list[_Content], lengths: list[int]) -> tuple[float, float, float]:
    """Return the operations that are needed, those that a loop would run, and the density of the result."""
    name = equation.primitive.name
    length = max(_length(equation.outvars[0]), 1)
    densities = [operand.density for operand in operands]
    if name == "dot_general":
        shape = getattr(equation.invars[0].aval, "shape", ())
        products = length * math.prod(shape[axis] for axis in equation.params["dimension_numbers"][0][0])
        needed = products * math.prod(densities)
        skipped = math.prod(operand.density for operand in operands if operand.is_constant)
        return 2 * needed, 2 * products * skipped, min(needed / length, 1)
    if name.startswith("scatter"):
        changed = lengths[2] * densities[2]
        return changed, lengths[2] + length, min(densities[0] + changed / length, 1)
    if name.startswith(("reduce", "arg", "cum")):
        return lengths[0] * densities[0], lengths[0], min(lengths[0] * densities[0] / length, 1)
    if name in _PRODUCTS and (name != "select_n" or operands[0].is_constant):
        density = min(share for share in densities if share) if any(densities) else 0
        return length * density, length, density
    if name in ("add", "add_any", "sub"):
        return length * min(densities), length, min(sum(densities), 1)
    return length * max(densities), length, max(densities)
