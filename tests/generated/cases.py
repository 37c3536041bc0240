"""A problem together with the way it is run, and how a seed draws one."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from tests.generated.parts import BASES, FEATURES, MASSES, Dice, Dose, Part, Switch, record


class Method(NamedTuple):
    """What the manual says of a method, and how often it is drawn."""

    family: str
    weight: float
    stiff: bool = False
    mass: bool = False
    iterates: bool = False  # Whether it solves implicit equations, which across a jump may have no solution.
    large: bool = False  # Whether its program is among the slowest to compile.
    tightest: float = 1e-9  # The least rtol at which its order keeps the steps few.


METHODS = {
    "auto": Method("switching", 10, stiff=True, mass=True, large=True),
    "tsit5": Method("explicit Runge-Kutta", 5),
    "dopri5": Method("explicit Runge-Kutta", 1),
    "dop853": Method("explicit Runge-Kutta", 1, large=True),
    "bs3": Method("explicit Runge-Kutta", 1, tightest=1e-7),
    "rk4": Method("explicit Runge-Kutta", 2),
    "euler_extrapolation": Method("extrapolation", 0.5, tightest=1e-7, large=True),
    "rodas5p": Method("Rosenbrock", 4, stiff=True, mass=True),
    "rodas4": Method("Rosenbrock", 1, stiff=True, mass=True, tightest=1e-7),
    "radau5": Method("implicit Runge-Kutta", 1.5, stiff=True, mass=True, large=True, iterates=True),
    "gauss4": Method("implicit Runge-Kutta", 0.5, large=True, iterates=True),
    "bdf": Method("multistep", 2, stiff=True, mass=True, iterates=True),
    "adams": Method("multistep", 1, iterates=True),
    "multistep": Method("multistep", 0.7, stiff=True, large=True, iterates=True),
    "mebdf": Method("multistep", 0.5, stiff=True, large=True, iterates=True),
    "enright": Method("multi-derivative", 0.4, stiff=True, large=True, iterates=True),
    "obrechkoff": Method("multi-derivative", 0.4, stiff=True, large=True, iterates=True),
    "taylor": Method("Taylor", 0.5, large=True),
    "irks": Method("general linear", 0.5, stiff=True, tightest=1e-7, large=True, iterates=True),
}

# The values of each field of a `Variant`, and how often each is drawn.
CHOICES = {
    "derivative": {"none": 55, "jacfwd": 7, "forward": 11, "adjoint": 18, "hessian": 9},
    "backend": {"auto": 4, "xla": 1},
    "call": {"eager": 1, "jit": 2, "vmap": 2},
    "passing": {"constants": 2, "args": 3},
    "wrapper": {"plain": 6, "jit": 1, "checkpoint": 1, "cond": 1, "scan": 1},
    "method": {name: method.weight for name, method in METHODS.items()},
    "rtol": {1e-6: 2, 1e-7: 2, 1e-9: 1},
    "fixed_steps": {False: 4, True: 1},
    "dense": {False: 5, True: 1},
    "against_no_switches": {False: 5, True: 1},
}
# Compiling a derivative takes two to four times as long as compiling the solve, so the higher its order, the smaller
# the problem, and the smaller the share of the costliest variants that is kept. XLA then runs one case in eight.
FEATURE_COUNTS = {0: {1: 2, 2: 4, 3: 3, 4: 1}, 1: {1: 4, 2: 5, 3: 1.5}, 2: {1: 3, 2: 2}}
SHARE_WITH_MASS = {0: 0.28, 1: 0.15, 2: 0.1}
KEPT_ON_XLA = {0: 1, 1: 0.15, 2: 0.05}
KEPT_WITH_A_LARGE_METHOD = {0: 1, 1: 0.35, 2: 0.2}
MOST_INPUTS = 2
SHARE_WITH_UNITS = 0.3
LAST_CHOICES = {"all_inputs": 0.5, "fitted": 0.15}  # Their shares of the cases that allow them.
ATTEMPTS_WITH_THE_SAME_PARTS = 30  # Redrawing only the numbers keeps parts that are hard to place from becoming rare.


@record
class Problem:
    """A base system and its features, with every quantity of order 1."""

    parts: tuple[Part, ...]
    span: tuple[float, float]
    saves: tuple[float, ...]

    @property
    def states(self):
        return tuple(name for part in self.parts for name in part.initial_text)

    @property
    def parameters(self):
        """The value of each parameter, by a name such as `step_at`."""
        return {f"{part.label}_{name}": getattr(part, name) for part in self.parts for name in part.parameters}

    @property
    def differentiable(self):
        return tuple(f"{part.label}_{name}" for part in self.parts for name in part.differentiable())

    @property
    def mass_form(self):
        return next((part.mass_form for part in self.parts if part.mass_form), None)

    def moved(self, changes):
        """Return the problem with these amounts added to the parameters that they name."""

        def move(part):
            shifts = {name: changes.get(f"{part.label}_{name}", 0) for name in part.parameters}
            return replace(part, **{name: getattr(part, name) + shift for name, shift in shifts.items()})

        return replace(self, parts=tuple(map(move, self.parts)))


@record
class Units:
    """What the solver sees for 1 of each quantity. The states take the units of `states` in turn."""

    time: float = 1.0
    states: tuple[float, ...] = (1.0,)
    parameters: float = 1.0


@record
class Variant:
    """How a problem is run. The defaults are the plainest way, and the reducer tries them in this order.

    With `all_inputs`, it takes the Jacobian of the values in every parameter, and in gains that only `observe` reads.
    If `fitted`, the derivative serves `jaxode.fit`, which must find inputs that give the right values.
    """

    backend: str = "auto"
    fitted: bool = False
    all_inputs: bool = False
    derivative: str = "none"
    against_no_switches: bool = False
    units: Units | None = None
    wrapper: str = "plain"
    method: str = "auto"
    fixed_steps: bool = False
    dense: bool = False
    call: str = "eager"
    passing: str = "constants"
    rtol: float = 1e-6

    @property
    def order(self):
        """How many times the solve is differentiated."""
        return {"none": 0, "hessian": 2}.get(self.derivative, 1)


@record
class Case:
    """A problem, a variant, and the parameters that are the inputs of the run: those that it differentiates."""

    problem: Problem
    variant: Variant
    inputs: tuple[str, ...]

    def is_supported(self):
        """Tell whether the manual promises a result for this combination."""
        problem, variant = self.problem, self.variant
        method = METHODS[variant.method]
        stiff = any(part.stiff for part in problem.parts)
        return all(
            (
                self.inputs and set(self.inputs) <= set(problem.differentiable),
                all(part.into in problem.states for part in problem.parts if isinstance(part, Dose)),
                method.stiff or not stiff,
                method.mass or not problem.mass_form,
                variant.rtol >= method.tightest,
                not variant.fixed_steps or all(part.allows_fixed_steps() for part in problem.parts),
                not (variant.fixed_steps and method.iterates and any(isinstance(x, Switch) for x in problem.parts)),
                all(variant.order <= part.most_derivatives for part in problem.parts),
                not variant.dense or variant.derivative in ("none", "jacfwd", "forward"),
                not variant.all_inputs
                or (variant.derivative in ("jacfwd", "forward") and variant.passing == "args" and not variant.dense),
                not variant.fitted or (variant.order == 1 and not variant.all_inputs and not variant.fixed_steps),
                not variant.against_no_switches or not (variant.order or variant.fixed_steps),
            )
        )

    def __str__(self):
        values = {field: getattr(self.variant, field.name) for field in fields(Variant)}
        unusual = [f"{field.name}={value!r}" for field, value in values.items() if value != field.default]
        parts = [type(part).__name__ + f"({part.spelling})" * bool(part.spelling) for part in self.problem.parts]
        return f"{' + '.join(parts)}; {', '.join(unusual) or 'run plainly'}"


def _pick(rng, weights, count=1):
    """Return `count` different keys of a table, drawn by its weights."""
    keys, shares = list(weights), np.array(list(weights.values()), float)
    return [keys[i] for i in rng.choice(len(keys), size=count, replace=False, p=shares / shares.sum())]


def _draw_problem(outline, numbers, order):
    """Draw the kinds of the parts and their spellings from one generator, and their numbers from the other."""
    kinds = _pick(outline, BASES) + _pick(outline, FEATURES, *_pick(outline, FEATURE_COUNTS[order]))
    if outline.random() < SHARE_WITH_MASS[order]:
        kinds += _pick(outline, MASSES)
    dosed = [name for kind in kinds for name in kind.dosed]
    if dosed and Dose not in kinds:
        kinds.append(Dose)

    start = float(outline.choice([0, 0, 3]))
    dice = Dice(numbers, span=(start, start + float(numbers.integers(4, 7))))
    parts = [kind(spelling=str(outline.choice(list(kind.spellings))), **kind.draw(dice)) for kind in kinds]
    parts = [replace(part, into=dosed[0]) if dosed and isinstance(part, Dose) else part for part in parts]
    edges = np.linspace(start + 0.2, dice.span[1] - 0.1, parts[0].saves + 1)
    saves = tuple(dice.between(low, high - 0.02) for low, high in zip(edges, edges[1:], strict=False))
    return Problem(parts=tuple(parts), span=dice.span, saves=saves)


def _draw_units(rng, problem):
    if rng.random() >= SHARE_WITH_UNITS:
        return None
    time, parameters, *states = (float(f"1e{power}") for power in rng.integers(-12, 13, size=4))
    # With one unit for all states, a mass matrix stays as it is.
    return Units(time=time, states=tuple(states[:1] if problem.mass_form else states), parameters=parameters)


def _draw_inputs(rng, problem):
    """Draw parameters, favouring those of the features: they move the switches."""
    base = problem.parts[0]
    plain = {f"{base.label}_{name}" for name in base.parameters if name not in base.resolved}
    weights = {name: 1 if name in plain else 3 for name in problem.differentiable}
    return tuple(_pick(rng, weights, MOST_INPUTS))


def _share_kept(case):
    """Return how likely a drawn variant is to be kept. A mass matrix makes a large method costlier again."""
    variant = case.variant
    share = KEPT_ON_XLA[variant.order] if variant.backend == "xla" else 1
    if METHODS[variant.method].large:
        share *= KEPT_WITH_A_LARGE_METHOD[variant.order] ** (2 if case.problem.mass_form else 1)
    return share


def draw(seed, attempt=0):
    """Return the case of a seed. Further attempts change its numbers, and at length its parts too."""
    outline = np.random.default_rng([seed, 0, attempt // ATTEMPTS_WITH_THE_SAME_PARTS])
    numbers = np.random.default_rng([seed, 1, attempt])
    plain = Variant(derivative=_pick(outline, CHOICES["derivative"])[0])
    while True:
        problem = _draw_problem(outline, numbers, plain.order)
        case = Case(problem=problem, variant=plain, inputs=_draw_inputs(outline, problem))
        if case.is_supported():
            break

    units = _draw_units(outline, problem)
    while True:
        drawn = {name: _pick(outline, weights)[0] for name, weights in CHOICES.items() if name != "derivative"}
        case = replace(case, variant=replace(plain, units=units, **drawn))
        if case.is_supported() and outline.random() < _share_kept(case):
            break

    for name, share in LAST_CHOICES.items():
        other = replace(case, variant=replace(case.variant, **{name: True}))
        case = other if other.is_supported() and outline.random() < share else case
    return case
