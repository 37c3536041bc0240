"""Fits of published PEtab problems, beside AMICI with pyPESTO and Fides, at rtol = atol = 1e-8."""

import subprocess
import sys
import time
from functools import cache, partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from benchmarks.harness import chosen, in_turn, main, row
from benchmarks.workloads.networks import folder_of
from jaxode import petab

if TYPE_CHECKING:
    from benchmarks.pesto import Pesto

TOLERANCE, BATCH, SPREAD = 1e-8, 32, 0.1
NEAR_THE_BEST = 0.1
# At the nominal parameters and without priors, from AMICI's tests, at its tolerance of 1e-8. At 1e-10 to 1e-14 AMICI
# gives -888198.4390 for Smith.
LOG_LIKELIHOODS = {
    "Boehm": -138.2220,
    "Borghans": 83.3237,
    "Fujita": 53.0838,
    "Brannmark": -141.8891,
    "Zheng": 278.3335,
    "Bachmann": 418.4057,
    "Isensee": -3949.3760,
    "Beer": 58622.9146,
    "Smith": -888198.4365,
}
HASS = {"Boehm": 0.024, "Brannmark": 0.015, "Bachmann": 0.151}  # The share of starts at the best (Hass et al. 2019).
STARTS = {"Boehm": 512, "Brannmark": 512, "Bachmann": 96}
PEER_SECONDS = 120  # The peer begins no start after this long.


@cache
def _ours(name: str) -> petab.Problem:
    return petab.load(next(folder_of(name).glob("*.yaml")), rtol=TOLERANCE, atol=TOLERANCE)


@cache
def _peer(name: str) -> "Pesto":
    from benchmarks.pesto import Pesto

    return Pesto(next(folder_of(name).glob("*.yaml")), TOLERANCE)


def likelihoods() -> None:
    """The log-likelihood at the nominal parameters, with default options."""
    row("problem", "published", "ours", "difference")
    for name in chosen(LOG_LIKELIHOODS):
        problem = petab.load(next(folder_of(name).glob("*.yaml")))
        ours, published = float(problem.log_likelihood(problem.nominal)), LOG_LIKELIHOODS[name]
        row(name, f"{published:.4f}", f"{ours:.4f}", f"{ours - published:.1e}")


def gradients() -> None:
    """Milliseconds for a gradient at the nominal parameters; in a batch they are scattered by 10%."""
    row("problem", "AMICI, forward", "adjoint", "ours alone", "times faster", "in a batch", "times faster")
    for name in chosen(HASS):
        problem, peer, rng = _ours(name), _peer(name), np.random.default_rng(0)
        p, gradient = problem.nominal, jax.grad(problem.objective)
        np.testing.assert_allclose(problem.objective(p), peer.objective(p), atol=2e-3)
        batch = {key: value * rng.uniform(1 - SPREAD, 1 + SPREAD, BATCH) for key, value in p.items()}
        forward, adjoint, alone, together = (
            1e3 * seconds
            for seconds in in_turn(
                partial(peer.gradient, p, "forward"),
                partial(peer.gradient, p, "adjoint"),
                partial(jax.jit(gradient), jax.device_put(p)),
                partial(jax.jit(jax.vmap(gradient)), jax.device_put(batch)),
            )
        )
        best, each = min(forward, adjoint), together / BATCH
        row(name, forward, adjoint, alone, best / alone, each, best / each)


def starts() -> None:
    """Starts that end within 0.1 of the best objective, and the seconds for each start; compiling is left out.

    The peer has time for few starts. So the last column credits it with Hass's share, if that is more than its own.
    """
    row("problem", "Hass's share", "the peer's", "its seconds", "ours", "our seconds", "times as many in a second")
    for name in chosen(HASS):
        problem, count = _ours(name), STARTS[name]
        for method in ("gauss-newton", "bfgs"):
            problem.fit(count, method=method, max_iterations=1, progress=False)
        began = time.perf_counter()
        values = problem.fit(count, progress=False).values
        seconds = (time.perf_counter() - began) / count
        print(f"{name}: our best objectives are {np.round(values[:8], 2)}", file=sys.stderr, flush=True)
        theirs = _peer(name).fit(PEER_SECONDS, count)
        best = np.nanmin([float(problem.objective(problem.nominal)), *values, *theirs.values])
        reached, peer_reached = (np.sum(x < best + NEAR_THE_BEST) for x in (values, theirs.values))
        peer_count = len(theirs.values)
        peer_seconds, peer_share = theirs.seconds / peer_count, max(peer_reached / peer_count, HASS[name])
        ratio = (reached / count / seconds) / (peer_share / peer_seconds)
        shares = f"{peer_reached} of {peer_count}", f"{reached} of {count}"
        row(name, f"{HASS[name]:.1%}", shares[0], peer_seconds, shares[1], seconds, ratio)


_FIRST_CALLS = """
import sys, time, jax
from jaxode import petab
jax.config.update("jax_enable_x64", True)
began = time.perf_counter()
problem = petab.load(sys.argv[1])
for function in (problem.objective, jax.jit(jax.grad(problem.objective))):
    jax.block_until_ready(function(problem.nominal))
    print(time.perf_counter() - began)
"""


def _seconds_to_first_results(name: str) -> np.ndarray:
    command = [sys.executable, "-c", _FIRST_CALLS, str(next(folder_of(name).glob("*.yaml")))]
    return np.array(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split(), float)


def compiling() -> None:
    """Seconds in a new process from the files to the objective, and on to its gradient; and those over Boehm's."""
    row("problem", "objective", "over Boehm's", "gradient", "over Boehm's")
    names = ["Boehm", *chosen(["Beer", "Isensee"])]
    seconds = np.min([[_seconds_to_first_results(name) for name in names] for _ in range(2)], axis=0)
    for name, (objective, gradient) in zip(names, seconds, strict=True):
        row(name, objective, objective / seconds[0, 0], gradient, gradient / seconds[0, 1])


if __name__ == "__main__":
    main(__doc__, likelihoods, gradients, starts, compiling)
