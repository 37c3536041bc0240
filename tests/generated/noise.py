"""Linear stochastic equations and networks with drawn features. SciPy solves the equations of their moments."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

START, END, DOSE_TIME, DOSE, RUNS = 0.0, 2.0, 0.8123, np.array([3.0, 0.0]), 4000
SAVES = (0.0, 0.3141, DOSE_TIME, 1.0, 1.0007, END)
# Each input, as a formula in the time s since the start, and the times at which it switches.
INPUTS = {
    "constant": ("1.0", ()),
    "wave": ("1 + xp.sin(5 * s)", ()),
    "pulse": ("xp.where((s > 0.5003) & (s < 0.5013), 1000.0, 0.0)", (0.5003, 0.5013)),
    "train": ("3.0 * (s % 0.7 < 0.123)", (0.123, 0.7, 0.823, 1.4, 1.523)),
    "table": ("xp.interp(s, xp.array([0, 0.4, 0.45, 2]), xp.array([0.0, 0, 3, 1]))", (0.4, 0.45)),
}
# For each source of noise, the matrix B and the vector c of its column B y + c.
NOISES = {
    "additive": [([[0, 0], [0, 0]], [0.5, 0.2]), ([[0, 0], [0, 0]], [0, 0.4])],
    "diagonal": [([[0.4, 0], [0, 0]], [0.1, 0]), ([[0, 0], [0, 0.3]], [0, 0.2])],
    "one source": [([[0.1, 0.3], [-0.3, 0.2]], [0.2, 0])],
    "general": [([[0, 0.4], [0, 0]], [0, 0.1]), ([[0.2, 0], [0.3, 0]], [0, 0]), ([[0, 0], [0, 0]], [0.3, 0.3])],
}
CHANGES = np.array([[1, 0], [-1, 1], [1, -1], [0, -1]])
CHOICES = {
    "noise": (*NOISES, "reactions", "reactions"),
    "input": tuple(INPUTS),
    "method": ("auto", "auto", "euler", "shark", "sriw1", "linearly_implicit", "linearly_implicit_euler"),
    "calculus": ("ito", "stratonovich"),
    "derivative": ("none", "forward", "adjoint"),
    "backend": ("kernel",) * 7 + ("xla",),
    "dtype": ("float64", "float64", "float32"),
    "unit": (1.0, 1.0, 1e-6, 1e6),
    "offset": (0.0, 0.0, 3.0),
    "has_dose": (False, True),
    "counts": (False, True),
}
PLAIN = {name: choices[0] for name, choices in CHOICES.items() if name != "noise"}


@dataclass(frozen=True)
class Case:
    """The time is `unit * (offset + s)`. If it `counts`, an event that changes nothing is watched."""

    seed: int
    noise: str
    input: str
    method: str
    calculus: str
    derivative: str
    backend: str
    dtype: str
    unit: float
    offset: float
    has_dose: bool
    counts: bool

    def is_supported(self):
        return True

    def __str__(self):
        return f"random path: {self!r}"


def draw(seed):
    random = np.random.default_rng(seed)
    return Case(seed, **{name: choices[random.integers(len(choices))] for name, choices in CHOICES.items()})


def rates(forcing, y):
    return np.array([4 * forcing, 1.5 * y[0], 0.5 * y[1], y[1]])


def moments(case, gain=1.0):
    """Return the mean and the covariance at each save. Both obey linear equations."""
    formula, switches = INPUTS[case.input]
    jacobian = CHANGES.T @ np.array([rates(0, unit) for unit in np.eye(2)]).T
    columns = [(np.array(B), np.array(c)) for B, c in NOISES.get(case.noise, ())]

    def slope(s, state, low, high):
        mean, covariance, J = state[:2], state[2:].reshape(2, 2), jacobian
        own = rates(gain * eval(formula, {"xp": np, "s": np.clip(s, low + 1e-12, high - 1e-12)}), mean)
        drift, spread = own @ CHANGES, (CHANGES.T * own) @ CHANGES * (case.noise == "reactions")
        for B, c in columns:
            spread = spread + B @ covariance @ B.T + np.outer(B @ mean + c, B @ mean + c)
            if case.calculus == "stratonovich":
                drift, J = drift + B @ (B @ mean + c) / 2, J + B @ B / 2
        return np.append(drift, J @ covariance + covariance @ J.T + spread)

    state = np.array([5.0, 2, 0, 0, 0, 0])
    found = {START: state}
    for low, high in pairwise(sorted({*SAVES, *switches})):
        if case.has_dose and low == DOSE_TIME:
            state = state + np.append(DOSE, np.zeros(4))
        state = found[high] = solve_ivp(slope, (low, high), state, args=(low, high), rtol=1e-10, atol=1e-12).y[:, -1]
    saved = np.array([found[s] for s in SAVES])
    return saved[:, :2], saved[:, [2, 5]]


def write(case):
    """Return a script that solves a case and checks it."""
    (mean, variance), is_network = moments(case), case.noise == "reactions"
    derivative = "none" if is_network or case.counts else case.derivative
    options = "saveat=saves, backend=backend" + ", doses=dose" * case.has_dose + ", events=event" * case.counts
    if is_network:
        call = f"jaxode.gillespie(rates, changes, span, y0, gain, key=key, {options})"
    else:
        options += f", method={case.method!r}" + f", sensitivity={derivative!r}" * (derivative != "none")
        noise = f"jaxode.Noise(g, key, calculus={case.calculus!r}, shape=len(columns))"
        call = f"jaxode.solve(f, span, y0, gain, dt=unit / 397, noise={noise}, {options})"
    return f"""\
import jax, jax.numpy as xp, numpy as np, jaxode
jax.config.update("jax_enable_x64", True)
unit, offset, dtype, backend = {case.unit}, {case.offset}, np.{case.dtype}, {case.backend!r}
changes, columns, y0 = np.array({CHANGES.tolist()}), {NOISES.get(case.noise)}, np.array([5, 2], dtype)
span, saves = unit * (offset + np.array({[START, END]})), unit * (offset + np.array({SAVES}))
dose = jaxode.Doses(saves[2:3], np.array([{DOSE.tolist()}]))
event = jaxode.Event(lambda t, y, gain: y[1] - 3 - xp.sin(t / unit), terminal=False)

def rates(t, y, gain):
    s = t / unit - offset
    return xp.array([4 * gain * ({INPUTS[case.input][0]}), 1.5 * y[0], 0.5 * y[1], y[1]]) / unit

def f(t, y, gain):
    return rates(t, y, gain) @ changes

def g(t, y, gain, dw):
    def entry(row, constant):
        return sum(b * y[i] for i, b in enumerate(row) if b) + constant

    terms = [[entry(B[i], c[i]) * dw[k] for k, (B, c) in enumerate(columns) if any(B[i]) or c[i]] for i in range(2)]
    return xp.array([sum(own) for own in terms]) / unit**0.5

def member(key, gain):
    return {call}

def check(kind, samples, expected):
    # Beside the error of sampling, the bias of a first-order method.
    allowed = 5 * samples.std(axis=0) / len(samples) ** 0.5 + {0.002 if is_network else 0.015} * np.abs(expected) + 1e-3
    mean = samples.mean(axis=0)
    assert np.all(np.abs(mean - expected) <= allowed), f"{{kind}}: {{mean}} for {{expected}}"

keys, gain = jax.random.split(jax.random.key({case.seed}), {RUNS}), dtype(1)
sol = jax.jit(jax.vmap(member, (0, None)))(keys, gain)
assert sol.ok.all(), f"failure: {{sol.status.max()}}"
ys = np.asarray(sol.ys, float)
check("wrong mean", ys, np.array({mean.tolist()}))
check("wrong variance", (ys - ys.mean(axis=0)) ** 2, np.array({variance.tolist()}))
if {derivative != "none"}:
    slopes = jax.jit(jax.vmap(jax.grad(lambda key, gain: member(key, gain).ys.sum(), 1), (0, None)))(keys, gain)
    check("wrong derivative", np.asarray(slopes, float), {(moments(case, 2.0)[0] - mean).sum()})
"""
