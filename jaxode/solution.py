"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.polynomial import evaluate
from jaxode.core.layout import is_traced, show
from jaxode.labels import to_dataset
from jaxode.status import Status, is_ok
from jaxode.work import Work

_MEMBERS_LISTED = 5


class SolveError(RuntimeError):
    """Raised by `Solution.check` when a member has failed.

    Example:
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
        reached = jnp.nanmax(sign * self.end)
        ahead = sign * (t - self.t0)
        slack = 4 * jnp.finfo(t.dtype).eps * (jnp.abs(self.t0) + jnp.abs(t))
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

    Example:
        >>> import jaxode
        >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, saveat=[0.0, 0.5, 1.0])
        >>> print(sol.ok, sol.ys.shape, f"{sol.ys[1]:.3f}")
        True (3,) 0.368
    """

    t: Array
    y: Any
    y_last: Any
    ts: Any
    ys: Any
    status: Array
    ok: Array
    stats: Work
    events: tuple[Occurrences, ...]
    dense: Dense | None
    continuation: Any
    reduced: Any = None
    labels: Any = field(default=None, metadata={"static": True})

    def evaluate(self, t: Any) -> Any:
        """Interpolate the state at a time or an array of times; NaN outside the part that was solved.

        The result has the batch axes first, then those of `t`. At a dose or a reset it is the state before.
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
        """Raise `SolveError` if any member failed, saying which, where, why and what to try; else return self."""
        if is_traced(self.status):
            raise TypeError("check() needs the values, so call it outside jit, vmap and grad. Inside, use sol.ok.")
        if self.labels is not None and self.labels.verify is not None:
            self.labels.verify()
        raise_for_failures(np.asarray(self.status), None if self.t is None else np.asarray(self.t))
        return self

    def to_xarray(self) -> Any:
        """Return the results as an `xarray.Dataset`, labelled by the dims of the sweep if they came from one."""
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


def summarise(counts: Any) -> str:
    """Spell out the number of members that have each status."""
    return ", ".join(f"{n:,} {Status(code).name}" for code, n in enumerate(counts) if n)


def raise_for_failures(status: np.ndarray, t: np.ndarray | None) -> None:
    """Describe the failures in a batch, if there are any."""
    failed = ~is_ok(status)
    if not failed.any():
        return
    lines = [f"{failed.sum():,} of {status.size:,} members failed." if status.ndim else "The solve failed."]
    for code in np.unique(status[failed]):
        members = np.argwhere(status == code)
        places = [
            (f"member {index[0] if len(index) == 1 else index}" if index else "stopped")
            + ("" if t is None else f" at t = {t[index]:.6g}")
            for index in map(tuple, members[:_MEMBERS_LISTED].tolist())
        ]
        more = f", and {len(members) - _MEMBERS_LISTED:,} more" * (len(members) > _MEMBERS_LISTED)
        lines.append(f"{Status(code).name}: {', '.join(places)}{more}.\n  {Status(code).advice}")
    raise SolveError("\n".join(lines))


def _spread(values: Any) -> str:
    values = np.asarray(values)
    if not values.size:
        return "none"
    return f"{values.min():.6g}" + (f" to {values.max():.6g}" if values.min() != values.max() else "")


def _brief(tree: Any) -> str:
    if sum(np.size(leaf) for leaf in jax.tree.leaves(tree)) > 6:
        return show(tree)
    return " ".join(
        str(jax.tree.map(lambda x: np.array2string(np.asarray(x), precision=6), tree)).replace("'", "").split()
    )
