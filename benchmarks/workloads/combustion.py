"""Ignition in an adiabatic reactor at 1 atm, on the mechanisms that come with Cantera, beside Cantera.

f is written as a JAX user would write it, with arrays of Arrhenius constants and stoichiometric matrices.
"""

import time

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxode
from benchmarks.workloads.base import Peer, Workload

MIXTURES = {"h2o2": ("H2:2,O2:1,N2:3.76", 1e-3), "gri30": ("CH4:1,O2:2,N2:7.52", 2.0)}
SPELLINGS = ("powers", "logarithms", "indices")  # Three ways to write a product of concentrations.
FLOOR, MEMBERS, PRESSURE, GAS_CONSTANT = 1e-6, 32, 101325.0, 8314.46261815324


def _arrhenius(rates: list) -> np.ndarray:
    return np.array([(x.pre_exponential_factor, x.temperature_exponent, x.activation_energy) for x in rates]).T


class Mechanism:
    """The state is the temperature, and then the mass fractions."""

    def __init__(self, name: str, spelling: str = "powers") -> None:
        import cantera

        gas = self.gas = cantera.Solution(f"{name}.yaml")
        self.spelling, (self.mixture, self.end), reactions = spelling, MIXTURES[name], gas.reactions()
        gas.TPX = 1000, PRESSURE, self.mixture
        self.fractions, self.weights = gas.Y, gas.molecular_weights
        self.thermo = np.array([species.thermo.coeffs for species in gas.species()]).T
        self.reactants, self.products = gas.reactant_stoich_coeffs.T, gas.product_stoich_coeffs.T
        self.reversible = np.array([reaction.reversible for reaction in reactions])
        self.falloff = np.flatnonzero(["falloff" in reaction.reaction_type for reaction in reactions])
        self.three_body = np.flatnonzero(["three-body" in reaction.reaction_type for reaction in reactions])
        self.high = _arrhenius([getattr(reaction.rate, "high_rate", reaction.rate) for reaction in reactions])
        self.low = _arrhenius([reactions[k].rate.low_rate for k in self.falloff])
        troe = [[*reactions[k].rate.falloff_coeffs] or [0, 1e30, 1] for k in self.falloff]
        self.troe = np.array([[*row, 1e30][:4] for row in troe]).T
        bodies = [reactions[k].third_body for k in (*self.three_body, *self.falloff)]
        self.efficiencies = np.array(
            [[x.efficiencies.get(s, x.default_efficiency) for s in gas.species_names] for x in bodies]
        )

    def _product(self, c: Array, orders: np.ndarray) -> Array:
        if self.spelling == "powers":
            return jnp.prod(c**orders, axis=1)
        if self.spelling == "logarithms":
            return jnp.exp(orders @ jnp.log(c + 1e-100))
        listed = [np.repeat(np.arange(len(c)), row.astype(int)) for row in orders]
        return jnp.append(c, 1)[np.array([[*row, *[len(c)] * (3 - len(row))] for row in listed])].prod(axis=1)

    def f(self, t: Array, y: Array, multipliers: Array | float) -> Array:
        """Return the rates, with each reaction's scaled by its multiplier."""
        temperature, moles, log_t = y[0], y[1:] / self.weights, jnp.log(y[0])
        density = PRESSURE / (GAS_CONSTANT * temperature * jnp.sum(moles))
        c, a = density * moles, jnp.where(temperature > self.thermo[0], self.thermo[1:8], self.thermo[8:])
        powers = temperature ** jnp.arange(5.0)
        capacity = powers @ a[:5]
        enthalpy = (powers / np.arange(1, 6)) @ a[:5] + a[5] / temperature
        entropy = a[0] * log_t + (powers[1:] / np.arange(1, 5)) @ a[1:5] + a[6]

        def constant(arrhenius: np.ndarray) -> Array:
            return arrhenius[0] * jnp.exp(arrhenius[1] * log_t - arrhenius[2] / (GAS_CONSTANT * temperature))

        k, (bodies, colliders) = constant(self.high), jnp.split(self.efficiencies @ c, [len(self.three_body)])
        reduced, (share, *scales) = constant(self.low) * colliders / k[self.falloff], self.troe
        centre = (1 - share) * jnp.exp(-temperature / scales[0]) + share * jnp.exp(-temperature / scales[1])
        centre = jnp.log10(centre + jnp.exp(-scales[2] / temperature))
        shifted = jnp.log10(reduced) - 0.4 - 0.67 * centre
        broadening = 10 ** (centre / (1 + (shifted / (0.75 - 1.27 * centre - 0.14 * shifted)) ** 2))
        k = k.at[self.falloff].multiply(reduced / (1 + reduced) * broadening, unique_indices=True)
        k = multipliers * k.at[self.three_body].multiply(bodies, unique_indices=True)
        net = self.products - self.reactants
        reverse = self.reversible * jnp.exp(net @ (enthalpy - entropy + log_t + np.log(GAS_CONSTANT / PRESSURE)))
        production = (k * (self._product(c, self.reactants) - reverse * self._product(c, self.products))) @ net
        warming = -temperature * (enthalpy @ production) / (capacity @ c)
        return jnp.append(warming, production * self.weights / density)

    def solve(self, row: Array, rtol: float, multipliers: Array | float = 1.0, **options: object) -> jaxode.Solution:
        """Solve from the temperature `row[0]`."""
        # A logarithm needs a bound. A clamp in f would hide the fast reactions of a radical that is just below zero.
        bounds = {"nonnegative": self.spelling == "logarithms"}
        options = {"saveat": self.times, "rtol": rtol, "atol": FLOOR * rtol} | bounds | options
        return jaxode.solve(self.f, (0, self.end), jnp.append(row, self.fractions), multipliers, **options)

    @property
    def times(self) -> np.ndarray:
        """The save times. At the end alone, a mixture that has burnt would show no error."""
        return np.linspace(0, self.end, 11)[1:]

    def delay(self, row: Array, multipliers: Array, rtol: float, **options: object) -> Array:
        """Return the time at which the temperature has risen by 400 K."""
        ignition = jaxode.Event(lambda t, y, _: y[0] - row[0] - 400)
        return self.solve(row, rtol, multipliers, saveat=None, events=[ignition], **options).t

    def cantera(self) -> Peer:
        """Return its reactor."""
        import cantera

        def run(rows: np.ndarray, rtol: float) -> tuple[np.ndarray, float]:
            results, seconds = [], 0.0
            for (temperature,) in rows:
                self.gas.TPX = temperature, PRESSURE, self.mixture
                reactor = cantera.IdealGasConstPressureReactor(self.gas, clone=False)
                network = cantera.ReactorNet([reactor])
                network.rtol, network.atol, network.max_steps = rtol, FLOOR * rtol, 10**6
                network.initialize()
                for t in self.times:
                    began = time.perf_counter()
                    network.advance(t)
                    seconds += time.perf_counter() - began
                    results.append([reactor.T, *reactor.phase.Y])
            return np.reshape(results, (len(rows), len(self.times), -1)), seconds

        return Peer("Cantera", run, 1e-13)


def workload(name: str, spelling: str = "powers") -> Workload:
    """Return a sweep from 1000 to 1500 K."""
    mechanism = Mechanism(name, spelling)
    members = MEMBERS if len(mechanism.weights) < 20 else MEMBERS // 4
    temperatures = np.random.default_rng(0).uniform(1000, 1500, (members, 1))
    return Workload(temperatures, mechanism.solve, lambda solution: solution.ys, FLOOR, mechanism.cantera)
