"""Counters of the work that a solve does."""

from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Work:
    """The work in a step, or in a whole solve. Records add with `+`, and read as `work.steps` or `work["steps"]`.

    Attributes:
        f_evals: Evaluations of f, leaving out those that only fill an interpolant or form a Jacobian.
        jacobians: Jacobians formed.
        factorizations: Times that the matrix of a linear system was factored.
        newton_iterations: Iterations on implicit equations, functional ones included.
        steps: Accepted steps.
        rejected: Rejected steps.
        stiff_steps: Accepted steps that were taken with a formula for stiff problems.
        violations: Steps accepted at `min_step` in spite of their error, by Hemker's original rules.
        largest_violation: The largest error estimate among those.

    Examples:
        >>> print((Work(steps=2) + Work(steps=3))["steps"])
        5
    """

    f_evals: Any = 0
    jacobians: Any = 0
    factorizations: Any = 0
    newton_iterations: Any = 0
    steps: Any = 0
    rejected: Any = 0
    stiff_steps: Any = 0
    violations: Any = 0
    largest_violation: Any = 0

    def __add__(self, other: "Work") -> "Work":
        totals = {name: _count(self[name]) + _count(other[name]) for name in _COUNTS}
        return Work(**totals, largest_violation=jnp.maximum(self.largest_violation, other.largest_violation))

    def __getitem__(self, name: str) -> Any:
        if name not in self.keys():
            raise KeyError(f"There is no counter {name!r}; choose from {', '.join(self.keys())}.")
        return getattr(self, name)

    @classmethod
    def keys(cls) -> list[str]:
        """List the counters, so that `dict(work)` works."""
        return [field.name for field in fields(cls)]

    def as_arrays(self) -> "Work":
        """Give every counter the fixed dtype that the state of a loop needs."""
        counts = {name: jnp.asarray(self[name], jnp.int32) for name in _COUNTS}
        return Work(**counts, largest_violation=jnp.asarray(self.largest_violation, jnp.float32))


_COUNTS = Work.keys()[:-1]


def _count(value: Any) -> Any:
    return value if isinstance(value, int) else value.astype(jnp.int32)
