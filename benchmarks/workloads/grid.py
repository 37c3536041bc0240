"""The Brusselator on a periodic square (Hairer and Wanner, section IV.10), beside CVODE with a sparse LU."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import bmat, csc_matrix, diags, eye, kron

import jaxode
from benchmarks.workloads.base import Peer, Workload

FLOOR, END, LIT = 1e-2, 11.5, 1.1


class Grid:
    """The state has a plane for each of the two species. A source is lit at t = 1.1."""

    def __init__(self, points: int) -> None:
        x, y = np.meshgrid(*[np.arange(1, points + 1) / points] * 2, indexing="ij")
        self.points, self.source = points, 5.0 * ((x - 0.3) ** 2 + (y - 0.6) ** 2 <= 0.01)
        self.y0 = np.stack([22 * y * (1 - y) ** 1.5, 27 * x * (1 - x) ** 1.5])

    def f(self, t: Array, y: Array, b: Array) -> Array:
        """Return the rates; b is 3.4 in the book."""
        (u, v), around = y, sum(jnp.roll(y, step, axis) for step in (1, -1) for axis in (1, 2))
        reactions = jnp.stack([1 + u * u * v - (b + 1) * u + (t >= LIT) * self.source, b * u - u * u * v])
        return reactions + 0.1 * self.points**2 * (around - 4 * y)

    def solve(self, row: Array, rtol: float, end: float = END, **options: object) -> jaxode.Solution:
        """Solve one member."""
        return jaxode.solve(
            self.f, (0, end), self.y0, row[0], rtol=rtol, atol=FLOOR * rtol, breakpoints=[LIT], **options
        )

    def _jacobian(self, y: np.ndarray, b: float) -> csc_matrix:
        n, (u, v) = self.points, y.reshape(2, -1)
        line = diags([1.0, 1, -2, 1, 1], [1 - n, -1, 0, 1, n - 1], (n, n))
        diffusion = 0.1 * n**2 * (kron(line, eye(n)) + kron(eye(n), line))
        blocks = [
            [diffusion + diags(2 * u * v - b - 1), diags(u * u)],
            [diags(b - 2 * u * v), diffusion - diags(u * u)],
        ]
        return bmat(blocks, format="csc").sorted_indices()

    def cvode(self) -> Peer:
        """Return it with an exact Jacobian, restarted where the source is lit. Its callbacks are not timed."""
        from sksundae.cvode import CVODE

        f, spent = jax.jit(lambda t, y, b: self.f(t, y.reshape(self.y0.shape), b).ravel()), [0.0]
        pattern = self._jacobian(np.ones(self.y0.size), 3.4)
        rows, columns = pattern.indices, np.repeat(np.arange(self.y0.size), np.diff(pattern.indptr))

        def untimed(function: Callable[[], np.ndarray], out: np.ndarray) -> None:
            began = time.perf_counter()
            out[:] = function()
            spent[0] += time.perf_counter() - began

        def stretch(span: tuple[float, float], y: np.ndarray, b: float, rtol: float) -> np.ndarray:
            def rates(t: float, y: np.ndarray, out: np.ndarray) -> None:
                untimed(lambda: f(float(span[0]), y, b), out)

            def jacobian(t: float, y: np.ndarray, slope: np.ndarray, out: np.ndarray) -> None:
                untimed(lambda: np.ravel(self._jacobian(y, b)[rows, columns]), out)

            options = {"linsolver": "sparse", "sparsity": pattern, "jacfn": jacobian, "max_num_steps": 10**6}
            solver = CVODE(rates, rtol=rtol, atol=FLOOR * rtol, **options)
            solver.init_step(span[0], y)
            return solver.step(span[1]).y

        def member(b: float, rtol: float) -> np.ndarray:
            y = self.y0.ravel()
            for span in ((0, LIT), (LIT, END)):
                y = stretch(span, y, b, rtol)
            return y.reshape(self.y0.shape)

        def run(members: np.ndarray, rtol: float) -> tuple[np.ndarray, float]:
            spent[0], began = 0.0, time.perf_counter()
            return np.array([member(b, rtol) for (b,) in members]), time.perf_counter() - began - spent[0]

        return Peer("CVODE", run, 1e-11)


def workload(members: int, points: int = 32) -> Workload:
    """Return a sweep of b."""
    grid, values = Grid(points), np.linspace(3.4, 3.2, members)[:, None]
    return Workload(values, grid.solve, lambda solution: solution.y, FLOOR, grid.cvode)
