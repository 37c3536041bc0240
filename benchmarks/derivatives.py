"""Derivatives of the published models, with the default method at rtol 1e-8. Times are in plain solves."""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.harness import chosen, main, row, seconds
from benchmarks.workloads import combustion, networks

RTOL, TIGHT = 1e-8, 1e-11
_ROUNDS, _LONG = 4, 3.0  # A run that takes so many seconds is not repeated.
_SMALL_ENTRY = 1e-6  # Of a gradient's largest.


class Subject(NamedTuple):
    """A model and some members.

    Attributes:
        results: From a member and options of `solve`, gives the saved values or the ignition delay, and `ok`.
    """

    results: Callable[..., tuple[Array, Array]]
    members: np.ndarray

    @property
    def few(self) -> np.ndarray:
        """The members for what is dearest."""
        return self.members[: len(self.members) // 4]

    def values(self, member: Array, **options: object) -> Array:
        """Return the results alone."""
        return self.results(member, **{"rtol": RTOL} | options)[0]

    def loss(self, member: Array, **options: object) -> Array:
        """Return the sum of their squares."""
        return jnp.sum(self.values(member, **options) ** 2)


_network = cache(networks.Network)


@cache
def _subject(name: str) -> Subject:
    if name in combustion.MIXTURES:
        mechanism = combustion.Mechanism(name)
        multipliers = np.random.default_rng(0).uniform(0.9, 1.1, (8, len(mechanism.reversible)))
        return Subject(lambda x, **options: (mechanism.delay(np.array([1200.0]), x, **options), True), multipliers)
    network = _network(name)

    def results(member: Array, **options: object) -> tuple[Array, Array]:
        solution = network.solve(member, **options)
        return network.result(solution), solution.ok

    return Subject(results, network.near_the_fit(32 if len(network.species) < 100 else 8))


class Compiled(NamedTuple):
    """A function of a batch, with its argument; and the seconds that it took to compile."""

    run: Callable[[], Array]
    compiling: float


def _compiled(function: Callable[[Array], Array], members: np.ndarray) -> Compiled:
    began = time.perf_counter()
    executable = jax.jit(jax.vmap(function)).lower(members).compile()
    return Compiled(partial(executable, members), time.perf_counter() - began)


@cache
def _plain(name: str) -> Compiled:
    """A derivative finds this kernel ready, so its own time to compile is added to this one's."""
    return _compiled(_subject(name).loss, _subject(name).members)


def _ratio(expensive: Compiled, cheap: Compiled) -> float:
    """Time two functions in turn."""
    rounds = [(seconds(cheap.run), seconds(expensive.run, repeats=1))]
    while len(rounds) < _ROUNDS and rounds[0][1] < _LONG:
        rounds.append((seconds(cheap.run), seconds(expensive.run, repeats=1)))
    shortest = np.min(rounds, axis=0)
    return float(shortest[1] / shortest[0])


def gradients() -> None:
    """The gradient in all parameters: of the saved values' sum of squares, or of the ignition delay's square."""
    row("model", "parameters", "gradient", "compiling (s)", "over compiling the solve")
    for name in chosen([*networks.CONDITIONS, *combustion.MIXTURES]):
        subject, plain = _subject(name), _plain(name)
        gradient = _compiled(jax.grad(subject.loss), subject.members)
        assert np.isfinite(gradient.run()).all()
        compiling = plain.compiling + gradient.compiling
        row(name, subject.members.shape[1], _ratio(gradient, plain), compiling, compiling / plain.compiling)


def saves() -> None:
    """The gradient with 1,000 evenly spaced save times, over that with 10; and the same for the solve."""
    row("network", "gradient", "solve")
    for name in chosen(networks.CONDITIONS):
        subject, end = _subject(name), _network(name).times[-1]
        losses = [partial(subject.loss, saveat=np.linspace(0, end, count + 1)[1:]) for count in (1000, 10)]
        pairs = [map(jax.grad, losses), losses]
        row(name, *(_ratio(*(_compiled(function, subject.members) for function in pair)) for pair in pairs))


def jacobians() -> None:
    """`jacfwd` of the saved values, for each parameter: in a batch, and for a single member."""
    row("network", "in a batch", "alone", "compiling (s)", "over compiling the solve")
    for name in chosen(networks.CONDITIONS):
        subject, plain = _subject(name), _plain(name)
        count, few, one = subject.members.shape[1], subject.few, subject.members[:1]
        jacobian = _compiled(jax.jacfwd(subject.values), few)
        in_a_batch = _ratio(jacobian, plain) * len(subject.members) / len(few)
        alone = _ratio(_compiled(jax.jacfwd(subject.values), one), _compiled(subject.values, one))
        compiling = plain.compiling + jacobian.compiling
        row(name, in_a_batch / count, alone / count, compiling, compiling / plain.compiling)


def errors(gradients: np.ndarray, exact: np.ndarray) -> tuple[float, float]:
    """Return the relative errors of the norm and of the worst entry, each as a root mean square over the members."""
    sizes = np.abs(exact) + _SMALL_ENTRY * np.max(np.abs(exact), axis=1, keepdims=True)
    of_norm = np.linalg.norm(gradients - exact, axis=1) / np.linalg.norm(exact, axis=1)
    return tuple(float(np.sqrt(np.mean(x**2))) for x in (of_norm, np.max(np.abs(gradients - exact) / sizes, axis=1)))


def accuracy() -> None:
    """The error of the gradient in the parameters' logarithms. The reference is `rodas5p` at rtol 1e-11."""
    row("network", "of its norm", "of its worst entry")
    for name in chosen(networks.CONDITIONS):
        subject, few = _subject(name), _subject(name).few
        gradient = _compiled(jax.grad(subject.loss), subject.members).run()[: len(few)]
        exact = _compiled(jax.grad(partial(subject.loss, rtol=TIGHT, method="rodas5p")), few).run()
        row(name, *(f"{error:.1e}" for error in errors(gradient * few, exact * few)))


def bounds() -> None:
    """With parameters drawn over their whole bounds: the members that are solved, and their gradients."""
    row("network", "members", "solved", "of those, not finite")
    for name in chosen(networks.CONDITIONS):
        subject = _subject(name)
        members = _network(name).within_bounds(256 if len(subject.members) > 8 else 8)

        def loss(member: Array, subject: Subject = subject) -> tuple[Array, Array]:
            values, ok = subject.results(member, rtol=RTOL)
            return jnp.sum(jnp.where(ok, values, 0) ** 2), ok

        gradient, ok = _compiled(jax.grad(loss, has_aux=True), members).run()
        row(name, len(members), int(np.sum(ok)), int(np.sum(ok & ~np.isfinite(gradient).all(axis=1))))


if __name__ == "__main__":
    main(__doc__, gradients, saves, jacobians, accuracy, bounds)
