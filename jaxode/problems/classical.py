"""Problems from Hemker (1971), Purba (1996), Lee (2004) and the Test Set for IVP Solvers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import cos, exp, sin
from numpy.typing import ArrayLike

from jaxode.core.types import UserFunction
from jaxode.problems import models
from jaxode.solution import Solution
from jaxode.solve import solve


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem with a known answer.

    Attributes:
        f: The right-hand side.
        t_span: The start and the end of the span.
        y0: The initial state.
        args: The args of f.
        reference: The state at the end; NaN for a component whose value is not published.
        exact: The solution as a NumPy function of t, if it has a closed form.
        mass: The mass matrix, if it has one.

    Examples:
        >>> from jaxode.problems import PROBLEMS
        >>> print(PROBLEMS["hires"].y0.shape)
        (8,)
    """

    f: UserFunction
    t_span: tuple[float, float]
    y0: np.ndarray
    args: Any
    reference: np.ndarray
    exact: Callable[[np.ndarray], np.ndarray] | None = None
    mass: np.ndarray | None = None

    def solve(self, **options: Any) -> Solution:
        """Solve the problem.

        Args:
            **options: Any options of `jaxode.solve`.

        Returns:
            The solution.

        Examples:
            >>> solution = PROBLEMS["riccati"].solve(method="tsit5")
            >>> print(f"{solution.y[0]:.3f}")
            0.882
        """
        return solve(self.f, self.t_span, self.y0, self.args, mass=options.pop("mass", self.mass), **options)

    def error(self, y: ArrayLike, floor: float = 1e-4) -> float:
        """Measure a final state against the reference.

        Args:
            y: The state at the end of the span, or a stack of such states.
            floor: The size below which errors count as absolute rather than relative.

        Returns:
            The largest |y - reference| / (floor + |reference|) over the components whose values are known.

        Examples:
            >>> problem = PROBLEMS["robertson"]
            >>> print(f"{problem.error(1.01 * problem.reference):.3f}")
            0.010
        """
        is_known = ~np.isnan(self.reference)
        errors = np.abs(np.asarray(y) - self.reference) / (floor + np.abs(self.reference))
        return float(np.max(errors[..., is_known]))


def _tabulated(
    f: UserFunction,
    end: float,
    y0: Sequence[float] | np.ndarray,
    reference: ArrayLike | dict[int, float],
    args: Any = None,
) -> Problem:
    """Pose a problem from t = 0 with a published final state. A dict gives only some components, by index."""
    if isinstance(reference, dict):
        reference = [reference.get(index, np.nan) for index in range(len(y0))]
    return Problem(f=f, t_span=(0.0, end), y0=np.array(y0, float), args=args, reference=np.array(reference, float))


def _closed_form(
    f: UserFunction, end: float, exact: Callable[[np.ndarray], list[np.ndarray]], start: float = 0.0
) -> Problem:
    """Pose a problem whose solution is known. `exact` lists its components at t, and so gives y0 too."""

    def solution(t: ArrayLike) -> np.ndarray:
        return np.stack(exact(np.asarray(t, float)), axis=-1)

    return Problem(f=f, t_span=(start, end), y0=solution(start), args=None, reference=solution(end), exact=solution)


def _linear(*rows: list[float], forcing: Callable[[Array], Array | float] = lambda t: 0) -> UserFunction:
    """Return f = A y + forcing(t), given the rows of A."""
    return lambda t, y, args: jnp.matmul(np.array(rows, y.dtype), y, precision="highest") + forcing(t)


def _components(f: Callable[..., list[Array]]) -> UserFunction:
    """Make a right-hand side of a function that takes t and each component, and lists the components of y'."""
    return lambda t, y, args: jnp.array(f(t, *y))


def _lambert_2(t: Array, a: Array, b: Array) -> list[Array]:
    """Lambert's second problem, which Purba calls L2."""
    u = 0.01 + a + b
    return [0.01 - (1 + (a + 1000) * (a + 1)) * u, 0.01 - (1 + b * b) * u]


# The kidney model's first component at t = 1, by the initial value of its last.
_KIDNEY = {
    0.9902688359: 1.802758,
    0.990283499: 0.1707038,
    0.9925211341: 0.07277026,
    1.0304879856: 0.05553451,
    0.99: 138.6532,
    0.9: 58367.62,
    0: 659404.1,
}
# The final state, in thousandths.
_HIRES = [0.7371312573, 0.1442485726, 0.05888729741, 1.175651343, 2.386356199, 6.238968253, 2.849998395, 2.850001605]
# Some components of the final state, by index.
_POLLUTION = {0: 5.64625548e-2, 1: 1.34248413e-1, 3: 5.52314021e-3, 7: 3.24507535e-1, 19: 5.68294329e-5}

PROBLEMS: dict[str, Problem] = {
    "hemker_7_1": _closed_form(_linear([-1]), end=10, exact=lambda t: [exp(-t)]),
    "hemker_7_2": _closed_form(_linear([0, 1], [-1, 0]), end=10, exact=lambda t: [sin(t), cos(t)]),
    "hemker_7_3": _closed_form(
        lambda t, y, _: jnp.exp(t) * (jnp.log(t) - y) + 1 / t, end=6.5, exact=lambda t: [np.log(t)], start=0.01
    ),
    "hemker_7_4": _closed_form(
        _linear([-500.5, 499.5], [499.5, -500.5], forcing=lambda t: 2),
        end=10,
        exact=lambda t: [2 * (1 - exp(-t)) + sign * 0.1 * exp(-1000 * t) for sign in (-1, 1)],
    ),
    "hemker_7_5": _closed_form(
        _linear([0, 1, 0], [0, 0, 1], [-1e6, -1001000, -1001]), end=1, exact=lambda t: [exp(-t), -exp(-t), exp(-t)]
    ),
    "hemker_7_6": _tabulated(
        _components(lambda t, s, c: [-(1 - c) * s + 0.99 * c, 1000 * ((1 - c) * s - c)]),
        end=25,
        y0=[1, 0],
        reference=[0.878551787122, 0.467675747892],
    ),
    "hemker_7_7": _closed_form(
        lambda t, y, _: -200 * (y - 10 + (10 + t) * jnp.exp(-t)) + (9 + t) * jnp.exp(-t),
        end=15,
        exact=lambda t: [10 - (10 + t) * exp(-t) + 10 * exp(-200 * t)],
    ),
    "hemker_7_8": _closed_form(
        _linear([-0.1, -49.9, 0], [0, -50, 0], [0, 70, -120]),
        end=15,
        exact=lambda t: [exp(-0.1 * t) + exp(-50 * t), exp(-50 * t), exp(-50 * t) + exp(-120 * t)],
    ),
    "riccati": _closed_form(
        lambda t, y, _: 4 / t**2 - y**2 - y / t, end=2, exact=lambda t: [2 * (t**4 - 1) / (t * (t**4 + 1))], start=1.0
    ),
    "lee_1": _closed_form(
        _linear([0, 1, 0], [-1, 0, 0], [25, 1, -25]),
        end=10,
        exact=lambda t: [sin(t), cos(t), sin(t) + 2 * exp(-25 * t)],
    ),
    "kaps": _closed_form(
        _components(lambda t, a, b: [-1002 * a + 1000 * b * b, a - b * (1 + b)]),
        end=10,
        exact=lambda t: [exp(-2 * t), exp(-t)],
    ),
    "vdpol": _tabulated(
        _components(lambda t, x, v: [v, 1e6 * ((1 - x * x) * v - x)]),
        end=2,
        y0=[2, 0],
        reference=[1.7061677322, -0.8928097010],
    ),
    "orego": _tabulated(models.oregonator, end=360, y0=[1, 2, 3], reference=[1.000814870, 1228.178522, 132.0554943]),
    "hires": _tabulated(
        models.hires, end=321.8122, y0=[1, 0, 0, 0, 0, 0, 0, 0.0057], reference=1e-3 * np.array(_HIRES), args=280.0
    ),
    "lambert_1": _closed_form(
        _linear([-1, -0.5, -0.5], [-0.5, -1000.75, 999.25], [-0.5, 999.25, -1000.75]),
        end=10,
        exact=lambda t: [
            exp(-2 * t) - 2 * exp(-t / 2),
            *(exp(-2 * t) + exp(-t / 2) + sign * exp(-2000 * t) for sign in (-1, 1)),
        ],
    ),
    "lambert_2": _tabulated(_components(_lambert_2), end=10, y0=[0, 0], reference=[-0.109754357, 0.099776774]),
    **{
        f"kidney_{start}": _tabulated(models.kidney, end=1, y0=[1, 1, 1, -10, start], reference={0: end})
        for start, end in _KIDNEY.items()
    },
    "robertson": _tabulated(
        models.robertson, end=40, y0=[1, 0, 0], reference=[0.715827069, 9.18553476e-6, 0.284163746], args=1e4
    ),
    "robertson_long": _tabulated(models.robertson, end=4e10, y0=[1, 0, 0], reference={0: 5.208345e-8}, args=1e4),
    "enright_d4": _tabulated(
        _components(
            lambda t, a, b, c: [-0.013 * a - 1000 * a * c, -2500 * b * c, 0.013 * a - 1000 * a * c - 2500 * b * c]
        ),
        end=50,
        y0=[1, 1, 0],
        reference=[0.444408462, 0.668627649, 2.73033573e-6],
    ),
    "gupta_wallace": _closed_form(
        _linear([-80, -8], [8, -80], forcing=lambda t: jnp.array([89.0, 73.0], t.dtype) * jnp.exp(t)),
        end=10,
        exact=lambda t: [exp(t), exp(t)],
    ),
    "pollution": _tabulated(
        models.pollution, end=60, y0=models.POLLUTION_START, reference=_POLLUTION, args=np.array(models.POLLUTION_RATES)
    ),
}
