"""What a method is: pure functions on one trajectory and one flat state vector."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.polynomial import Curve, fit
from jaxode.core.flow import take
from jaxode.core.types import MethodMemory
from jaxode.work import Work

_INTERIOR = 0.4  # Off the middle, where errors that are odd about it would vanish.
INTERIOR_WEIGHT = 0.2  # An interpolant's error does not accumulate, so it is allowed five times the tolerance.


class Step(NamedTuple):
    """The outcome of one attempt to go from t to t + h.

    Attributes:
        y: The new state.
        error: The estimate from `f.error`, which passes at 1 or less; None if the method has none.
        interpolant: Returns the coefficients of y(t + theta h), one row for each power of theta. It is
            called only when they are needed.
        work: The work done.
        memory: What to carry on if the step is accepted.
        retry: What to carry on if it is rejected; None keeps the old memory.
        ratio: The next h over this one, from a method that controls its own steps. If the method switches and
            has a controller, 0 leaves the choice to that.
        converged: Whether the implicit equations were solved.
        stiff: Whether a formula for stiff problems was used, if that varies.
        order: The order used, if that varies.
        error_order: The power of h in the estimate, if that varies.
    """

    y: Vector
    error: Scalar | None
    interpolant: Callable[[], Array]
    work: Work
    memory: MethodMemory = ()
    retry: MethodMemory | None = None
    ratio: Scalar | None = None
    converged: Array | bool = True
    stiff: Array | bool | None = None
    order: Array | None = None
    error_order: Array | None = None


class Costs(NamedTuple):
    """Roughly how many operations each part of a step takes, for a system of some `size`."""

    size: int
    f: float
    jacobian: float
    factor: float
    solve: float


class Context(NamedTuple):
    """What is known of a solve before it is traced.

    Attributes:
        rtol: The tightest relative tolerance, or the default if it is traced.
        fixed: Whether steps are fixed.
        mass: Whether there is a mass matrix.
        linearizable: Tells whether a Jacobian can be had.
        costs: Estimates the costs, if one can.
        positions: Returns the length of q in a separable system of (q, p), or raises an error that says why it is not.
        reaches_end: Whether no event can end it early.
    """

    rtol: float
    fixed: bool
    mass: bool
    linearizable: Callable[[], bool]
    costs: Callable[[], Costs]
    positions: Callable[[], int]
    reaches_end: bool = False


class Method:
    """The base of all methods. A subclass must be hashable, as a frozen dataclass is, and define `step` and `order`.

    Attributes:
        order: The order of the global error.
        stiff: Whether it is meant for stiff problems, and so needs a Jacobian.
        switches: Whether it moves between a stiff and a non-stiff mode.
        stiff_order: The order that is left of its interpolant in a component much faster than the step; or None if
            that is the interpolant's degree.
        has_estimate: Whether `step` estimates its error. If not, adaptive solves use step doubling.
        sees_end: Whether that estimate uses f at the end of the step. If not, a switch late in a step would escape
            it, so the driver looks for one.
        accepts_mass: Whether it solves M y' = f.
        controller: The name of its default controller; None if `step` returns its own `ratio`.
        max_growth: The most by which h may grow in one step.
    """

    order: Any
    stiff = False
    switches = False
    stiff_order: int | None = None
    has_estimate = True
    sees_end = False
    accepts_mass = False
    controller: str | None = "pi"
    max_growth = 10.0

    @property
    def may_be_stiff(self) -> bool:
        """Whether any of its steps may use a formula for stiff problems."""
        return self.stiff or self.switches

    @property
    def error_order(self) -> int:
        """The power of h in the error estimate of the first step, and of all if the order is fixed."""
        return self.order + 1

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[MethodMemory, Work]:
        """Return the memory for a first step of about h. This is called again after each discontinuity."""
        return (), Work()

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory) -> Step:
        """Attempt one step."""
        raise NotImplementedError(f"{type(self).__name__} must define step(f, t, y, h, memory).")

    def specialised(self, context: Context) -> Method:
        """Settle the options that depend on the solve, or refuse it."""
        return self

    def first_step(self, f: Field, t: Scalar, y: Vector) -> Scalar | None:
        """Return the size of the first step, or None to have it estimated."""
        return None

    def remember(self, memory: MethodMemory) -> MethodMemory:
        """Return the part of the memory that is worth taking into a later solve."""
        return ()

    def recall(self, memory: MethodMemory, kept: MethodMemory) -> MethodMemory:
        """Put what `remember` returned into a fresh memory."""
        return memory

    def after_jump(self, memory: MethodMemory, old: MethodMemory) -> MethodMemory:
        """Put into a fresh memory whatever of the old one still holds after a discontinuity."""
        return memory

    def had_phases(self, memory: MethodMemory, work: Work) -> Array | bool:
        """Tell whether a finished member took one kind of step early on and another later. See `Program`."""
        return False


def sampled_interpolant(
    method: Method, degree: int, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory, y_new: Vector
) -> Array:
    """Interpolate a step by taking it again in short pieces, through Chebyshev points.

    This keeps the order and the stability of any method, at the price of `degree - 1` further steps.
    """
    nodes = np.round((1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2, 3)
    if degree == 1:
        return fit(y, {(1, 0): y_new}).coefficients()

    def piece(state: tuple[Array, Vector, MethodMemory, Array]) -> tuple[Array, Vector, MethodMemory, Array]:
        index, here, memory, samples = state
        begin, length = (take(jnp.asarray(table, h.dtype), index) for table in (nodes, np.diff(nodes)))
        step = method.step(f, t + begin * h, here, length * h, memory)
        return index + 1, step.y, step.memory, jnp.concatenate([samples[1:], step.y[None]])

    start = jnp.int32(0), y, memory, jnp.zeros((degree - 1, len(y)), y.dtype)
    samples = f.repeat(degree - 1, piece, start)[3]
    values = zip(nodes[1:].tolist(), [*samples, y_new], strict=True)
    return fit(y, {(node, 0): value for node, value in values}).coefficients()


def interior_defect(f: Field, solve: Callable[[Vector], Vector], t: Scalar, h: Scalar, curve: Curve) -> Vector:
    """Estimate a curve's error inside a step, from how far it misses the equation there. This evaluates f once."""
    return solve(f(t + _INTERIOR * h, curve.value(_INTERIOR)) - f.mass(curve.slope(_INTERIOR)) * (1 / h))


def with_interior_error(
    f: Field, estimate: Vector, solve: Callable[[Vector], Vector], t: Scalar, h: Scalar, curve: Curve, y_new: Vector
) -> Scalar:
    """Measure a stiff step's error at its end and, from the defect of its interpolant, inside it.

    A stiffly accurate method lands on the slow manifold however long the step, so its own estimate would
    let the steps outgrow any polynomial, and saved values and events would be wrong.
    """
    if not f.interpolated:
        return f.error(estimate, curve.y, y_new)
    inside = interior_defect(f, solve, t, h, curve)
    return f.error(jnp.abs(estimate) + INTERIOR_WEIGHT * jnp.abs(inside), curve.y, y_new)
