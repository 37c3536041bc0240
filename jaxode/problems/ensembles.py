"""The ensembles on which speed is measured. Lorenz, Robertson and Pollution follow Utkarsh et al. (2024)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxode.core.types import UserFunction
from jaxode.problems import models
from jaxode.problems.classical import PROBLEMS
from jaxode.solution import Solution
from jaxode.solve import solve


@dataclass(frozen=True, eq=False)
class Sweep:
    """A system with one parameter that varies from member to member.

    Attributes:
        f: The right-hand side, whose args are that parameter.
        t_span: The start and the end of the span.
        y0: The initial state.
        bounds: The range of the parameter.
        floor: The size below which errors count as absolute; atol is `floor * rtol`.
        target: The error at which solvers are compared.
        stiff: Whether the system is stiff.
        logarithmic: Whether the parameter is drawn uniformly in its logarithm.

    Examples:
        >>> SWEEPS["lorenz"].parameters(100).shape
        (100,)
    """

    f: UserFunction
    t_span: tuple[float, float]
    y0: np.ndarray
    bounds: tuple[float, float]
    floor: float = 1e-4
    target: float = 1e-6
    stiff: bool = True
    logarithmic: bool = False

    def parameters(self, members: int) -> np.ndarray:
        """Draw the parameter at random, from a fixed seed.

        Args:
            members: How many values to draw.

        Returns:
            The values, within `bounds`. They are the same at every call.

        Examples:
            >>> print(SWEEPS["lorenz"].parameters(2).round(2))
            [13.38  5.67]
        """
        low, high = self.bounds
        fractions = np.random.default_rng(0).random(members)
        return low * (high / low) ** fractions if self.logarithmic else low + (high - low) * fractions

    def solve(self, parameter: Array | float, rtol: Array | float, **options: Any) -> Solution:
        """Solve one member. Use `jax.vmap` for many.

        Args:
            parameter: The member's parameter.
            rtol: The relative tolerance. The absolute one is `floor * rtol`.
            **options: Any other options of `jaxode.solve`.

        Returns:
            The solution.

        Examples:
            >>> print(SWEEPS["lorenz"].solve(10.0, rtol=1e-4, method="tsit5").ok)
            True
        """
        return solve(self.f, self.t_span, self.y0, parameter, rtol=rtol, atol=self.floor * rtol, **options)

    def reference(self, parameters: Iterable[float]) -> np.ndarray:
        """Find accurate final states, with SciPy at a tight tolerance. This needs `jax_enable_x64`.

        Args:
            parameters: The parameter of each member.

        Returns:
            The states, of shape (members, n).

        Examples:
            >>> with jax.enable_x64():
            ...     SWEEPS["lorenz"].reference([1.0, 10.0]).shape
            (2, 3)
        """
        from scipy.integrate import solve_ivp  # Slow to import, and seldom needed.

        f = jax.jit(self.f)
        jacobian = jax.jit(jax.jacfwd(self.f, 1))
        options = {"method": "LSODA", "jac": jacobian} if self.stiff else {"method": "DOP853"}
        tolerances = {"rtol": 5e-14, "atol": 1e-15 * self.floor}
        solutions = (solve_ivp(f, self.t_span, self.y0, args=(k,), **options, **tolerances) for k in parameters)
        return np.array([solution.y[:, -1] for solution in solutions])

    def error(self, y: ArrayLike, reference: np.ndarray) -> float:
        """Measure final states against accurate ones.

        Args:
            y: The final state of one member, or a row for each.
            reference: The accurate states, as `reference` returns them.

        Returns:
            The largest |y - reference| / (floor + |reference|).

        Examples:
            >>> SWEEPS["lorenz"].error([1.0, 1.0, 1.5], np.ones(3))
            0.25
        """
        return float(np.max(np.abs(np.asarray(y) - reference) / (self.floor + np.abs(reference))))


SWEEPS: dict[str, Sweep] = {
    "lorenz": Sweep(
        f=models.lorenz, t_span=(0.0, 1.0), y0=np.array([1.0, 0, 0]), bounds=(0, 21), floor=1, target=1e-8, stiff=False
    ),
    "robertson": Sweep(f=models.robertson, t_span=(0.0, 1e5), y0=np.array([1.0, 0, 0]), bounds=(10, 1e4)),
    "hires": Sweep(f=models.hires, t_span=(0.0, 321.8122), y0=PROBLEMS["hires"].y0, bounds=(140, 560)),
    "pollution": Sweep(
        f=models.pollution_by_k1, t_span=(0.0, 60.0), y0=models.POLLUTION_START, bounds=(0.035, 3.5), logarithmic=True
    ),
    "reactor": Sweep(f=models.reactor, t_span=(0.0, 20.0), y0=np.array([1.0, 0, 0, 1]), bounds=(0.1, 0.8)),
    "repressilator": Sweep(
        f=models.repressilator,
        t_span=(0.0, 20.0),
        y0=np.array([1.0, 2, 3, 2, 1, 3]),
        bounds=(1.5, 3),
        floor=1,
        stiff=False,
    ),
}
