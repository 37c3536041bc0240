"""What a solve returns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxode.algebra.polynomial import evaluate
from jaxode.core.layout import is_traced, show
from jaxode.labels import to_dataset
from jaxode.status import Status, is_ok
from jaxode.work import Work

_MEMBERS_LISTED = 5  # For each kind of failure, in an error message.
_VALUES_SHOWN = 6  # A larger state is printed by its shape.
_END_SLACK = 4  # Roundings of the time, by which it may lie outside the solved span and still be interpolated.


class SolveError(RuntimeError):
    """Raised by `Solution.check` when a member has failed.

    Examples:
        >>> import jaxode
        >>> try:
        ...     jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, max_steps=1).check()
        ... except jaxode.SolveError as error:
        ...     print(str(error).splitlines()[0])
        The solve failed.
    """


class Occurrences(NamedTuple):
    """The first occurrences of an event, padded with NaN, and how many there were in all.

    Attributes:
        t: Their times.
        y: The states then, before any reset.
        count: Their number, which may exceed the number kept.
    """

    t: Array
    y: Any
    count: Array  # type: ignore[assignment]


class Unpacker(Protocol):
    """Turns flat states back into the user's."""

    def unpack(self, vector: Array, /) -> Any: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    """The accepted steps of a solve with `dense=True`. Entries beyond `stats.steps` are padding.

    Attributes:
        t0: The start of the solve.
        start: Where each step starts, counted from t0.
        h: Its length.
        end: Where it ends, which an event can bring forward.
        order: The order of its formula.
        coefficients: Its polynomial in the fraction of the step, on the flattened state.
        layout: Turns that flattened state back into the user's.
    """

    t0: Array
    start: Array
    h: Array
    end: Array
    order: Array
    coefficients: Array
    layout: Unpacker = field(metadata={"static": True})

    def _flat(self, t: Array) -> Array:
        """Evaluate one member at one time."""
        sign = jnp.where(jnp.nansum(self.h) < 0, -1, 1).astype(t.dtype)
        reached = jnp.nanmax(sign * self.end)  # This and the next count from t0, in the direction of the solve.
        ahead = sign * (t - self.t0)
        slack = _END_SLACK * jnp.finfo(t.dtype).eps * (jnp.abs(self.t0) + jnp.abs(t))
        index = jnp.searchsorted(jnp.nan_to_num(sign * self.end, nan=jnp.inf), jnp.minimum(ahead, reached))
        theta = (t - self.t0 - self.start[index]) / jnp.where(self.h[index] == 0, 1, self.h[index])
        inside = (ahead >= -slack) & (ahead <= reached + slack)
        polynomial = jnp.where(inside, self.coefficients[index], 0)
        return jnp.where(inside, evaluate(polynomial, jnp.where(inside, theta, 0)), jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve. It is a pytree, so under `vmap` every field gains the batch axis.

    Attributes:
        t: Where the solve ended.
        y: The state there; NaN if the solve failed, so that a partial result is never taken for an answer.
        y_last: The last good state, which is `y` unless the solve failed.
        ts: The save times, NaN where not reached; None without `saveat`.
        ys: The state at each, or what `observe` returned.
        status: A `Status` code.
        ok: True for success or a terminal event.
        stats: Counters of the work done: `steps`, `rejected`, `f_evals`, `jacobians`, `factorizations`,
            `newton_iterations`, `stiff_steps`, `violations` and `largest_violation`.
        events: For each event, its `t`, `y` and `count`.
        dense: The steps taken, with `dense=True`.
        continuation: What `resume` needs. Its contents are not part of the interface.
        reduced: What a sweep's `reduce` returned. The other fields but `status` and `ok` are then None.
        labels: A sweep's dims and coordinates, for `to_xarray`.

    Examples:
        >>> import jaxode
        >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, saveat=[0.0, 0.5, 1.0])
        >>> print(sol.ok, sol.ys.shape, f"{sol.ys[1]:.3f}")
        True (3,) 0.368
    """

    t: Array
    y: Any
    y_last: Any
    ts: Array | None
    ys: Any
    status: Array
    ok: Array
    stats: Work
    events: tuple[Occurrences, ...]
    dense: Dense | None
    continuation: Any
    reduced: Any = None
    labels: Any = field(default=None, metadata={"static": True})

    def evaluate(self, t: ArrayLike | Sequence[float]) -> Any:
        """Interpolate the state at a time or an array of times; NaN outside the part that was solved.

        It needs a solve with `dense=True`. At a dose or a reset it gives the state before.

        Args:
            t: A time, or an array of times.

        Returns:
            The state, with the axes of any batch first and then those of `t`.

        Examples:
            >>> import jaxode
            >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, dense=True)
            >>> print(f"{sol.evaluate(0.5):.3f}")
            0.368
        """
        if self.dense is None:
            raise ValueError("evaluate needs the interpolant: pass dense=True to solve.")
        t = jnp.asarray(t, self.dense.h.dtype)
        function = jax.vmap(Dense._flat, (None, 0))
        for _ in np.shape(self.status):
            function = jax.vmap(function, (0, None))
        with jax.debug_nans(False):  # The steps are padded with NaN.
            flat = function(jax.tree.map(jnp.asarray, self.dense), t.ravel())
        return self.dense.layout.unpack(flat.reshape(*np.shape(self.status), *t.shape, flat.shape[-1]))

    def check(self) -> Solution:
        """Make sure that every member succeeded.

        Returns:
            This solution, so that the call can be chained.

        Raises:
            SolveError: If any member failed. It says which, where, why and what to try.

        Examples:
            >>> import jaxode
            >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0).check()
        """
        if is_traced(self.status):
            raise TypeError("check() needs the values, so call it outside jit, vmap and grad. Inside, use sol.ok.")
        if self.labels is not None and self.labels.verify is not None:
            self.labels.verify()
        raise_for_failures(np.asarray(self.status), None if self.t is None else np.asarray(self.t))
        return self

    def to_xarray(self) -> Any:
        """Convert the results for xarray.

        Returns:
            An `xarray.Dataset`, labelled by the dims of the sweep if the results came from one.

        Examples:
            >>> import jaxode
            >>> sol = jaxode.sweep(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, jaxode.vary([1.0, 2.0, 3.0]))
            >>> sol.to_xarray()["y"].shape
            (3,)
        """
        return to_dataset(self)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "__array__"):
            return f"Solution(y={self.y!r}, status={self.status!r}, ...)"
        status = np.asarray(self.status)
        lines = {"status": summarise(np.bincount(status.ravel())) if status.ndim else Status(int(status)).name}
        shown = {"t": _spread, "y": _brief, "ys": _brief, "reduced": _brief}
        lines |= {name: text(getattr(self, name)) for name, text in shown.items() if getattr(self, name) is not None}
        lines |= {f"events[{index}]": f"count {_spread(event.count)}" for index, event in enumerate(self.events)}
        if self.stats is not None:
            lines |= {name: _spread(self.stats[name]) for name in ("steps", "rejected", "f_evals", "jacobians")}
        title = f"Solution of {' x '.join(f'{n:,}' for n in status.shape)} members" if status.ndim else "Solution"
        return "\n".join([title, *(f"  {name:10} {text}" for name, text in lines.items())])


def summarise(counts: Iterable[int]) -> str:
    """Spell out how many members have each status, given the count for each code."""
    return ", ".join(f"{n:,} {Status(code).name}" for code, n in enumerate(counts) if n)


def raise_for_failures(status: np.ndarray, t: np.ndarray | None) -> None:
    """Describe the failures in a batch, if there are any."""
    failed = ~is_ok(status)
    if not failed.any():
        return
    lines = [f"{failed.sum():,} of {status.size:,} members failed." if status.ndim else "The solve failed."]
    for code in np.unique(status[failed]):
        members = np.argwhere(status == code)
        places = [_place_of_failure(tuple(index), t) for index in members[:_MEMBERS_LISTED].tolist()]
        if len(members) > _MEMBERS_LISTED:
            places.append(f"and {len(members) - _MEMBERS_LISTED:,} more")
        lines.append(f"{Status(code).name}: {', '.join(places)}.\n  {Status(code).advice}")
    raise SolveError("\n".join(lines))


def _place_of_failure(index: tuple[int, ...], t: np.ndarray | None) -> str:
    """Name a member by its index in the batch, which is empty for a single solve, and say when it stopped."""
    who = f"member {index[0] if len(index) == 1 else index}" if index else "stopped"
    return who if t is None else f"{who} at t = {t[index]:.6g}"


def _spread(values: ArrayLike) -> str:
    """Describe some numbers by their range."""
    array = np.asarray(values)
    if not array.size:
        return "none"
    low, high = array.min(), array.max()
    return f"{low:.6g} to {high:.6g}" if low != high else f"{low:.6g}"


def _brief(tree: Any) -> str:
    """Describe a pytree on one line: by its values if they are few, and else by its shapes."""
    if sum(np.size(leaf) for leaf in jax.tree.leaves(tree)) > _VALUES_SHOWN:
        return show(tree)
    texts = jax.tree.map(lambda x: np.array2string(np.asarray(x), precision=6), tree)
    return " ".join(str(texts).replace("'", "").split())
