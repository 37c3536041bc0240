"""Problems from Hemker (1971), Purba (1996), Lee (2004) and the Test Set for IVP Solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy import cos, exp, sin

from jaxode.core.types import UserFunction
from jaxode.problems import models
from jaxode.solution import Solution
from jaxode.solve import solve


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem with a known answer.

    Attributes:
        f: The right-hand side.
        t_span: The span.
        y0: The initial state.
        args: The args of f.
        reference: The state at the end; NaN for a component whose value is not published.
        exact: The solution as a NumPy function of t, if it has a closed form.
        mass: The mass matrix, if it has one.

    Example:
        >>> from jaxode.problems import PROBLEMS
        >>> print(PROBLEMS["hires"].y0.shape)
        (8,)
    """

    f: UserFunction
    t_span: tuple[float, float]
    y0: np.ndarray
    args: Any
    reference: np.ndarray
    exact: Callable[[Any], np.ndarray] | None = None
    mass: np.ndarray | None = None

    def solve(self, **options: Any) -> Solution:
        """Solve it, with any options of `jaxode.solve`."""
        return solve(self.f, self.t_span, self.y0, self.args, mass=options.pop("mass", self.mass), **options)

    def error(self, y: Any, floor: float = 1e-4) -> float:
        """Return the largest |y - reference| / (floor + |reference|) over the known components."""
        known = ~np.isnan(self.reference)
        return float(np.max((np.abs(np.asarray(y) - self.reference) / (floor + np.abs(self.reference)))[..., known]))


def _tabulated(f: Any, end: float, y0: Any, reference: Any, args: Any = None) -> Problem:
    if isinstance(reference, dict):
        reference = [reference.get(index, np.nan) for index in range(len(y0))]
    return Problem(f=f, t_span=(0.0, end), y0=np.array(y0, float), args=args, reference=np.array(reference, float))


def _closed(f: Any, end: float, exact: Any, start: float = 0.0) -> Problem:
    def solution(t: Any) -> np.ndarray:
        return np.stack(exact(np.asarray(t, float)), axis=-1)

    return Problem(f=f, t_span=(start, end), y0=solution(start), args=None, reference=solution(end), exact=solution)


def _linear(*rows: list[float], forcing: Any = lambda t: 0) -> Any:
    return lambda t, y, args: jnp.matmul(np.array(rows, y.dtype), y, precision="highest") + forcing(t)


def _components(f: Callable[..., list[Any]]) -> Any:
    return lambda t, y, args: jnp.array(f(t, *y))


def _l2(t: Any, a: Any, b: Any) -> list[Any]:
    u = 0.01 + a + b
    return [0.01 - (1 + (a + 1000) * (a + 1)) * u, 0.01 - (1 + b * b) * u]


_KIDNEY = {
    0.9902688359: 1.802758,
    0.990283499: 0.1707038,
    0.9925211341: 0.07277026,
    1.0304879856: 0.05553451,
    0.99: 138.6532,
    0.9: 58367.62,
    0: 659404.1,
}
_HIRES = [0.7371312573, 0.1442485726, 0.05888729741, 1.175651343, 2.386356199, 6.238968253, 2.849998395, 2.850001605]
_POLLUTION = {0: 5.64625548e-2, 1: 1.34248413e-1, 3: 5.52314021e-3, 7: 3.24507535e-1, 19: 5.68294329e-5}

PROBLEMS: dict[str, Problem] = {
    "hemker_7_1": _closed(_linear([-1]), 10, lambda t: [exp(-t)]),
    "hemker_7_2": _closed(_linear([0, 1], [-1, 0]), 10, lambda t: [sin(t), cos(t)]),
    "hemker_7_3": _closed(
        lambda t, y, _: jnp.exp(t) * (jnp.log(t) - y) + 1 / t, 6.5, lambda t: [np.log(t)], start=0.01
    ),
    "hemker_7_4": _closed(
        _linear([-500.5, 499.5], [499.5, -500.5], forcing=lambda t: 2),
        10,
        lambda t: [2 * (1 - exp(-t)) + sign * 0.1 * exp(-1000 * t) for sign in (-1, 1)],
    ),
    "hemker_7_5": _closed(
        _linear([0, 1, 0], [0, 0, 1], [-1e6, -1001000, -1001]), 1, lambda t: [exp(-t), -exp(-t), exp(-t)]
    ),
    "hemker_7_6": _tabulated(
        _components(lambda t, s, c: [-(1 - c) * s + 0.99 * c, 1000 * ((1 - c) * s - c)]),
        25,
        [1, 0],
        [0.878551787122, 0.467675747892],
    ),
    "hemker_7_7": _closed(
        lambda t, y, _: -200 * (y - 10 + (10 + t) * jnp.exp(-t)) + (9 + t) * jnp.exp(-t),
        15,
        lambda t: [10 - (10 + t) * exp(-t) + 10 * exp(-200 * t)],
    ),
    "hemker_7_8": _closed(
        _linear([-0.1, -49.9, 0], [0, -50, 0], [0, 70, -120]),
        15,
        lambda t: [exp(-0.1 * t) + exp(-50 * t), exp(-50 * t), exp(-50 * t) + exp(-120 * t)],
    ),
    "riccati": _closed(
        lambda t, y, _: 4 / t**2 - y**2 - y / t, 2, lambda t: [2 * (t**4 - 1) / (t * (t**4 + 1))], start=1.0
    ),
    "lee_1": _closed(
        _linear([0, 1, 0], [-1, 0, 0], [25, 1, -25]), 10, lambda t: [sin(t), cos(t), sin(t) + 2 * exp(-25 * t)]
    ),
    "kaps": _closed(
        _components(lambda t, a, b: [-1002 * a + 1000 * b * b, a - b * (1 + b)]), 10, lambda t: [exp(-2 * t), exp(-t)]
    ),
    "vdpol": _tabulated(
        _components(lambda t, x, v: [v, 1e6 * ((1 - x * x) * v - x)]), 2, [2, 0], [1.7061677322, -0.8928097010]
    ),
    "orego": _tabulated(models.oregonator, 360, [1, 2, 3], [1.000814870, 1228.178522, 132.0554943]),
    "hires": _tabulated(models.hires, 321.8122, [1, 0, 0, 0, 0, 0, 0, 0.0057], 1e-3 * np.array(_HIRES), 280.0),
    "lambert_1": _closed(
        _linear([-1, -0.5, -0.5], [-0.5, -1000.75, 999.25], [-0.5, 999.25, -1000.75]),
        10,
        lambda t: [
            exp(-2 * t) - 2 * exp(-t / 2),
            *(exp(-2 * t) + exp(-t / 2) + sign * exp(-2000 * t) for sign in (-1, 1)),
        ],
    ),
    "lambert_2": _tabulated(_components(_l2), 10, [0, 0], [-0.109754357, 0.099776774]),
    **{
        f"kidney_{start}": _tabulated(models.kidney, 1, [1, 1, 1, -10, start], {0: end})
        for start, end in _KIDNEY.items()
    },
    "robertson": _tabulated(models.robertson, 40, [1, 0, 0], [0.715827069, 9.18553476e-6, 0.284163746], 1e4),
    "robertson_long": _tabulated(models.robertson, 4e10, [1, 0, 0], {0: 5.208345e-8}, 1e4),
    "enright_d4": _tabulated(
        _components(
            lambda t, a, b, c: [-0.013 * a - 1000 * a * c, -2500 * b * c, 0.013 * a - 1000 * a * c - 2500 * b * c]
        ),
        50,
        [1, 1, 0],
        [0.444408462, 0.668627649, 2.73033573e-6],
    ),
    "gupta_wallace": _closed(
        _linear([-80, -8], [8, -80], forcing=lambda t: jnp.array([89.0, 73.0], t.dtype) * jnp.exp(t)),
        10,
        lambda t: [exp(t), exp(t)],
    ),
    "pollution": _tabulated(models.pollution, 60, models.POLLUTION_START, _POLLUTION, np.array(models.POLLUTION_RATES)),
}
