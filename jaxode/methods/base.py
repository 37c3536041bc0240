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

# Where in a step, as a share of it, the interpolant is tested. At the middle, errors that are odd about it vanish.
_INTERIOR = 0.4
INTERIOR_WEIGHT = 0.2  # An interpolant's error does not accumulate, so it is allowed five times the tolerance.


class Step(NamedTuple):
    """The outcome of one attempt to go from t to t + h, as `Method.step` returns it.

    Attributes:
        y: The new state, of shape (n,).
        error: The estimate from `f.error`, which passes at 1 or less; None if the method has none.
        interpolant: Returns the coefficients of y(t + theta h), of shape (degree + 1, n): a row for each power of
            theta, from 0 up. It is called only when they are needed.
        work: The work done.
        memory: What to carry on if the step is accepted.
        retry: What to carry on if it is rejected; None keeps the old memory.
        ratio: The next h over this one, from a method that controls its own steps. If the method switches and
            has a controller, 0 leaves the choice to the controller.
        converged: Whether the implicit equations were solved.
        stiff: Whether a formula for stiff problems was used, if that varies.
        order: The order used, if that varies.
        error_order: The power of h in the estimate, if that varies.

    Examples:
        Euler's step of 0.5 on y' = -y, whose interpolant is the line y + theta h y':

        >>> y = jnp.array([1.0])
        >>> change = 0.5 * -y
        >>> step = Step(y=y + change, error=None, interpolant=lambda: jnp.stack([y, change]), work=Work(f_evals=1))
        >>> step.y.tolist(), step.interpolant().tolist()
        ([0.5], [[1.0], [-0.5]])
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
    """Roughly how many operations each part of a step takes.

    Attributes:
        size: The number of equations.
        f: The operations in one evaluation of f.
        jacobian: The operations in forming df/dy.
        factor: The operations in factoring a Newton matrix.
        solve: The operations in one solve with the factors.
    """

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
        costs: Estimates the costs. Call it only if a Jacobian can be had.
        positions: Returns the length of q in a separable system of (q, p), or raises an error that says why it is not.
        reaches_end: Whether no event can end the solve early.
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

    Examples:
        >>> from dataclasses import dataclass
        >>> import jaxode
        >>> @dataclass(frozen=True)
        ... class Euler(Method):
        ...     order = 1
        ...     has_estimate = False
        ...
        ...     def step(self, f, t, y, h, memory):
        ...         change = h * f(t, y)
        ...         return Step(y + change, None, lambda: jnp.stack([y, change]), Work(f_evals=1))
        >>> sol = jaxode.solve(lambda t, y, args: -y, (0.0, 1.0), 1.0, method=Euler(), dt=0.5)
        >>> print(sol.y)
        0.25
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
        """Prepare for the first step. This is called again after each discontinuity.

        Args:
            f: The system.
            t: The time at which stepping starts.
            y: The state there, of shape (n,).
            h: Roughly the first step.

        Returns:
            The memory for the first step, which is any pytree of arrays; and the work that making it took.
        """
        return (), Work()

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory) -> Step:
        """Attempt one step. The driver accepts or rejects it.

        Args:
            f: The system.
            t: The time at the start of the step.
            y: The state there, of shape (n,).
            h: The step, which is negative if time runs backwards.
            memory: What `init` returned, or what the last attempt left.

        Returns:
            The outcome. Its `memory` and `retry` must have the shapes and dtypes of the memory that was given.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(f, t, y, h, memory).")

    def specialised(self, context: Context) -> Method:
        """Settle the options that depend on the solve, or refuse the solve with a `ValueError`.

        Args:
            context: What is known of the solve, such as its `rtol` and whether its steps are `fixed`.

        Returns:
            The method that will take the steps; by default, this one.
        """
        return self

    def first_step(self, f: Field, t: Scalar, y: Vector) -> Scalar | None:
        """Choose the size of the first step.

        Args:
            f: The system.
            t: The time at which stepping starts.
            y: The state there.

        Returns:
            |h|; or None, the default, to have the driver estimate it. The driver lengthens a step that is too short
            to advance the time.
        """
        return None

    def remember(self, memory: MethodMemory) -> MethodMemory:
        """Pick out what is worth taking into a later solve that resumes this one.

        Args:
            memory: The memory after the last step.

        Returns:
            A pytree of arrays for `recall`; by default, an empty one.
        """
        return ()

    def recall(self, memory: MethodMemory, kept: MethodMemory) -> MethodMemory:
        """Take up where an earlier solve left off.

        Args:
            memory: A fresh memory from `init`.
            kept: What `remember` returned.

        Returns:
            The memory for the first step; by default, the fresh one.
        """
        return memory

    def after_jump(self, memory: MethodMemory, old: MethodMemory) -> MethodMemory:
        """Carry over whatever still holds after a discontinuity.

        Args:
            memory: A fresh memory from `init`.
            old: The memory before the discontinuity.

        Returns:
            The memory for the next step; by default, the fresh one.
        """
        return memory

    def had_phases(self, memory: MethodMemory, work: Work) -> Array | bool:
        """Hint that it pays to start members like this one together, so that they take the same branches.

        Args:
            memory: A finished member's memory.
            work: The work of its whole solve.

        Returns:
            Whether the member took one kind of step early on and another later; by default, False.
        """
        return False


class _Sampling(NamedTuple):
    """The state of the loop in `sampled_interpolant`.

    Attributes:
        piece: The index of the next piece.
        y: The state at its start.
        memory: The method's memory there.
        samples: The states at the ends of the pieces so far, in the last rows.
    """

    piece: Array
    y: Vector
    memory: MethodMemory
    samples: Array


def sampled_interpolant(
    method: Method, degree: int, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory, y_new: Vector
) -> Array:
    """Interpolate a step by taking it again in short pieces, through Chebyshev points.

    This keeps the order and the stability of any method, at the price of `degree - 1` further steps. The points are
    theta_i = (1 - cos(pi i / degree)) / 2, and `memory` is the method's at the start of the step.

    Returns:
        The coefficients of y(t + theta h), of shape (degree + 1, n).
    """
    nodes = np.round((1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2, 3)
    if degree == 1:
        return fit(y, {(1, 0): y_new}).coefficients()

    def take_piece(state: _Sampling) -> _Sampling:
        begin = take(jnp.asarray(nodes, h.dtype), state.piece)
        length = take(jnp.asarray(np.diff(nodes), h.dtype), state.piece)
        step = method.step(f, t + begin * h, state.y, length * h, state.memory)
        return _Sampling(
            piece=state.piece + 1,
            y=step.y,
            memory=step.memory,
            samples=jnp.concatenate([state.samples[1:], step.y[None]]),
        )

    start = _Sampling(piece=jnp.int32(0), y=y, memory=memory, samples=jnp.zeros((degree - 1, len(y)), y.dtype))
    samples = f.repeat(degree - 1, take_piece, start).samples
    values = zip(nodes[1:].tolist(), [*samples, y_new], strict=True)
    return fit(y, {(node, 0): value for node, value in values}).coefficients()


def interior_defect(f: Field, solve: Callable[[Vector], Vector], t: Scalar, h: Scalar, curve: Curve) -> Vector:
    """Estimate a curve's error inside a step, from how far it misses the equation there. This evaluates f once.

    For the curve u, the estimate is (shift M - J)^-1 (f(t, u) - M u'). `solve` applies that inverse, with the step's
    own factors.
    """
    wanted = f(t + _INTERIOR * h, curve.value(_INTERIOR))
    actual = f.mass(curve.slope(_INTERIOR)) * (1 / h)
    return solve(wanted - actual)


def with_interior_error(
    f: Field, estimate: Vector, solve: Callable[[Vector], Vector], t: Scalar, h: Scalar, curve: Curve, y_new: Vector
) -> Scalar:
    """Measure a stiff step's error at its end and, from the defect of its interpolant, inside it.

    A stiffly accurate method lands on the slow manifold however long the step, so its own estimate would
    let the steps outgrow any polynomial, and saved values and events would be wrong.

    Args:
        f: The system.
        estimate: The method's own estimate of the error in `y_new`.
        solve: Solves with the step's factors of shift M - J.
        t: The start of the step.
        h: The step.
        curve: The step's interpolant.
        y_new: The new state.

    Returns:
        The error, which passes at 1 or less.
    """
    if not f.interpolated:
        return f.error(estimate, curve.y, y_new)
    inside = interior_defect(f, solve, t, h, curve)
    return f.error(jnp.abs(estimate) + INTERIOR_WEIGHT * jnp.abs(inside), curve.y, y_new)
