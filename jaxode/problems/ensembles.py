"""The ensembles on which speed is measured. Lorenz, Robertson and Pollution follow Utkarsh et al. (2024)."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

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
        t_span: The span.
        y0: The initial state.
        bounds: The range of the parameter.
        floor: The size below which errors count as absolute; atol is `floor * rtol`.
        target: The error at which solvers are compared.
        stiff: Whether it is stiff.
        logarithmic: Whether the parameter is drawn uniformly in its logarithm.

    Example:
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
        """Draw the parameter at random, from a fixed seed."""
        (low, high), fractions = self.bounds, np.random.default_rng(0).random(members)
        return low * (high / low) ** fractions if self.logarithmic else low + (high - low) * fractions

    def solve(self, parameter: Any, rtol: Any, **options: Any) -> Solution:
        """Solve one member."""
        return solve(self.f, self.t_span, self.y0, parameter, rtol=rtol, atol=self.floor * rtol, **options)

    def reference(self, parameters: Any) -> np.ndarray:
        """Return the final states, from SciPy at a tight tolerance. This needs `jax_enable_x64`."""
        from scipy.integrate import solve_ivp  # Slow to import, and seldom needed.

        f, jacobian = jax.jit(self.f), jax.jit(jax.jacfwd(self.f, 1))
        options = {"method": "LSODA", "jac": jacobian} if self.stiff else {"method": "DOP853"}
        tolerances = {"rtol": 5e-14, "atol": 1e-15 * self.floor}
        return np.array(
            [solve_ivp(f, self.t_span, self.y0, args=(k,), **options, **tolerances).y[:, -1] for k in parameters]
        )

    def error(self, y: Any, reference: np.ndarray) -> float:
        """Return the largest |y - reference| / (floor + |reference|)."""
        return float(np.max(np.abs(np.asarray(y) - reference) / (self.floor + np.abs(reference))))


SWEEPS: dict[str, Sweep] = {
    "lorenz": Sweep(models.lorenz, (0.0, 1.0), np.array([1.0, 0, 0]), (0, 21), floor=1, target=1e-8, stiff=False),
    "robertson": Sweep(models.robertson, (0.0, 1e5), np.array([1.0, 0, 0]), (10, 1e4)),
    "hires": Sweep(models.hires, (0.0, 321.8122), PROBLEMS["hires"].y0, (140, 560)),
    "pollution": Sweep(models.pollution_by_k1, (0.0, 60.0), models.POLLUTION_START, (0.035, 3.5), logarithmic=True),
    "reactor": Sweep(models.reactor, (0.0, 20.0), np.array([1.0, 0, 0, 1]), (0.1, 0.8)),
    "repressilator": Sweep(
        models.repressilator, (0.0, 20.0), np.array([1.0, 2, 3, 2, 1, 3]), (1.5, 3), floor=1, stiff=False
    ),
}
