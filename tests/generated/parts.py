"""The parts that problems are built from. Times, states and parameters are all of order 1 here.

Each part is written twice, and the two share only their numbers: as JAX text for the script, and as plain Python for
the reference. The Python is smooth between restarts, since it takes its branches from a `Branch`, never from t or
the state.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tests.generated.spellings import BELLS, KINKS, ROOTS, SATURATIONS, STEPS, TRAINS, WINDOWS, spelled

record = dataclass(frozen=True, kw_only=True)

# Times are drawn to three decimals. With this in their spacing, no knot of a table coincides with another switch.
OFF_THE_GRID = 2.0**-15


class Branch(NamedTuple):
    """Which smooth piece of f holds: a time in the midst of the piece, and whether the part's margin is positive."""

    time: float
    above: bool


class Dice:
    """Random numbers for one problem, rounded so that they read well."""

    def __init__(self, rng, span):
        self.rng = rng
        self.span = span

    def between(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def signed(self, low, high):
        return self.between(low, high) * self.choice((-1, 1))

    def choice(self, options):
        return options[self.rng.integers(len(options))]

    def time(self):
        """Return a time well inside the span, early enough for what happens then to be seen later."""
        start, end = self.span
        return self.between(start + 0.1 * (end - start), start + 0.7 * (end - start))


@record
class Part:
    """A base system, or a feature that is added to one.

    In the text, `{field}` stands for that field and `{term}` for the chosen spelling. A problem holds each kind of part
    at most once, and every base has a state `x0` that starts above 1 and then falls.
    """

    spelling: str = ""

    spellings = {"": ""}
    parameters = ()  # The fields that may be passed in args, and differentiated.
    initial_text = {}  # The states that this part adds, with their initial values.
    rate_text = {}  # Terms that are added to the rates of these states.
    mass_text = {}  # Entries of the mass matrix, by row and column, that differ from the identity's.
    option_text = {}  # Options of `solve`. The lists of `events` are joined.
    helper_text = {}  # Functions of (t, y, args) that the options name.
    mass_form = None  # "constant", "traced" or "function".
    stiff = False
    saves = 3
    resolved = ()  # Parameters whose derivatives are small, and must have right digits all the same.
    dosed = ()  # States, besides x0, that a dose may go into.
    fixed_step_order = (
        math.inf
    )  # The order that this part leaves to a method with `dt`; None if `dt` cannot resolve it.
    most_derivatives = 2
    direction = None  # If the margin is an event's condition, that event's direction.
    terminal = False
    shortest_stay = 0.0  # The least time between two zeros of the margin.

    @classmethod
    def draw(cls, dice):
        """Return random values for the fields, all but the spelling."""
        raise NotImplementedError

    @property
    def label(self):
        return type(self).__name__.lower()

    def differentiable(self):
        """Return the parameters in which the solution is smooth, and which reach the solve as traced values."""
        return () if self.mass_form == "constant" else self.parameters

    def allows_fixed_steps(self):
        """Tell whether a solve without error control can follow this part."""
        return not self.stiff and self.fixed_step_order is not None and self.spelling != "steep tanh"

    def initial(self):
        """Return the initial values of the states that this part adds."""
        return dict.fromkeys(self.initial_text, 0.0)

    def rates(self, t, y, branch):
        """Return this part's terms of y', by state."""
        return {}

    def divide_by_mass(self, t, y, rates):
        """Turn M y' into y', in place."""

    def stops(self, span):
        """Return the times at which the reference must restart."""
        return ()

    def margin(self, y):
        """Return the function of the state whose zeros are this part's switch or event, or None."""
        return None

    def dose(self, t, y):
        """Give what is due at the time t, in place."""

    def reset(self, y):
        """Apply the event's reset, in place."""

    def settle(self, t, y, branch):
        """Solve the algebraic equations, in place, keeping M y."""


# Base systems


@record
class Base(Part):
    rate: float
    start: float

    parameters = ("rate", "start")

    @classmethod
    def draw(cls, dice):
        return {"rate": dice.between(0.5, 1.0), "start": dice.between(1.1, 1.6)}

    def initial(self):
        return super().initial() | {"x0": self.start}


@record
class Decay(Base):
    initial_text = {"x0": "{start}"}
    rate_text = {"x0": "-{rate} * x0"}

    def rates(self, t, y, branch):
        return {"x0": -self.rate * y["x0"]}


@record
class Cascade(Base):
    """Three linear compartments, the last of which feeds back."""

    initial_text = {"x0": "{start}", "x1": "0.0", "x2": "0.0"}
    rate_text = {
        "x0": "jnp.dot(np.array([-1.0, 0.0, 0.2]), jnp.array([{rate} * x0, x1, x2]))",
        "x1": "{rate} * x0 - 0.8 * x1",
        "x2": "0.8 * x1 - 0.5 * x2",
    }

    def rates(self, t, y, branch):
        flow = self.rate * y["x0"]
        return {"x0": 0.2 * y["x2"] - flow, "x1": flow - 0.8 * y["x1"], "x2": 0.8 * y["x1"] - 0.5 * y["x2"]}


@record
class Reaction(Base):
    """A nonlinear pair: a product that hastens its own making."""

    initial_text = {"x0": "{start}", "x1": "0.0"}
    rate_text = {"x0": "0.1 - {rate} * x0 * (0.5 + x1**2)", "x1": "jnp.tanh(x0) - 0.6 * x1"}

    def rates(self, t, y, branch):
        return {"x0": 0.1 - self.rate * y["x0"] * (0.5 + y["x1"] ** 2), "x1": math.tanh(y["x0"]) - 0.6 * y["x1"]}


@record
class Oscillator(Base):
    """Duffing's oscillator, lightly damped."""

    initial_text = {"x0": "{start}", "x1": "0.0"}
    rate_text = {"x0": "2 * x1", "x1": "-2 * {rate} * x0 - 0.2 * x0**3 - 0.2 * x1"}

    def rates(self, t, y, branch):
        return {"x0": 2 * y["x1"], "x1": -2 * self.rate * y["x0"] - 0.2 * y["x0"] ** 3 - 0.2 * y["x1"]}


@record
class Intermediate(Base):
    """A stiff chain, whose middle state is used up ten thousand times faster than the others."""

    stiff = True
    initial_text = {"x0": "{start}", "x1": "0.0", "x2": "0.0"}
    rate_text = {"x0": "-{rate} * x1", "x1": "1e4 * (x0 - x1 - 0.1 * x1**3)", "x2": "x1 - 0.5 * x2"}

    def rates(self, t, y, branch):
        middle = y["x1"]
        return {"x0": -self.rate * middle, "x1": 1e4 * (y["x0"] - middle - 0.1 * middle**3), "x2": middle - y["x2"] / 2}


@record
class Trackers(Base):
    """Four lags that follow sin t, saved often: each save starts a boundary layer in the adjoint."""

    fast: float

    stiff = True
    saves = 20
    parameters = ("rate", "start", "fast")
    resolved = ("fast",)
    initial_text = {"x0": "{start}", "x1": "0.0", "x2": "0.0", "x3": "0.0"}
    rate_text = {
        "x0": "{rate} * (jnp.sin(t) - x0)",
        "x1": "30 * (jnp.sin(t) - x1)",
        "x2": "1e3 * (jnp.sin(t) - x2)",
        "x3": "2e4 * {fast} * (jnp.sin(t) - x3)",
    }

    @classmethod
    def draw(cls, dice):
        return super().draw(dice) | {"fast": dice.between(0.7, 1.5)}

    def rates(self, t, y, branch):
        speeds = {"x0": self.rate, "x1": 30, "x2": 1e3, "x3": 2e4 * self.fast}
        return {name: speed * (math.sin(t) - y[name]) for name, speed in speeds.items()}


# Forcings on time


@record
class Forcing(Part):
    """A term of some size that is added to x0', and is placed at some time."""

    at: float
    size: float

    parameters = ("at", "size")
    rate_text = {"x0": "{size} * {term}"}

    @classmethod
    def draw(cls, dice):
        return {"at": dice.time(), "size": dice.signed(0.2, 0.6)}

    def shape(self, t, now):
        """Return the term at size 1, continuing the piece that holds at the time `now`."""
        raise NotImplementedError

    def rates(self, t, y, branch):
        return {"x0": self.size * self.shape(t, branch.time)}

    def stops(self, span):
        return (self.at,)


@record
class Step(Forcing):
    spellings = spelled(STEPS, a="t", b="{at}")

    def shape(self, t, now):
        return now > self.at


@record
class TwoSteps(Forcing):
    """Two steps at one time. Moving either alone has no derivative, but every other parameter has one."""

    again: float

    parameters = ("at", "again", "size")
    rate_text = {"x0": "{size} * jnp.where(t > {at}, 1.0, 0.0) - jnp.where(t > {again}, 0.3 * x0, 0.0)"}

    @classmethod
    def draw(cls, dice):
        fields = super().draw(dice)
        return fields | {"again": fields["at"]}

    def differentiable(self):
        return ("size",)

    def rates(self, t, y, branch):
        return {"x0": self.size * (branch.time > self.at) - 0.3 * y["x0"] * (branch.time > self.again)}


@record
class Ramp(Forcing):
    spellings = spelled(KINKS, a="t", b="{at}")

    def shape(self, t, now):
        return t - self.at if now > self.at else 0.0


@record
class Rectified(Forcing):
    """|sin 2(t - at)|, whose kinks are the zeros of a curved margin."""

    spellings = {
        "abs": "jnp.abs(jnp.sin(2 * (t - {at})))",
        "maximum": "jnp.maximum(jnp.sin(2 * (t - {at})), jnp.sin(2 * ({at} - t)))",
        "complex": "jnp.abs(jnp.imag(jnp.exp(2j * (t - {at}))))",
    }

    def shape(self, t, now):
        return math.sin(2 * (t - self.at)) * math.copysign(1, math.sin(2 * (now - self.at)))

    def stops(self, span):
        return [self.at + k * math.pi / 2 for k in range(-5, 6)]


@record
class Pulse(Forcing):
    """A pulse of area `size`, far narrower than a step."""

    width: float

    spellings = spelled(WINDOWS, a="{at}", b="({at} + {width})")
    rate_text = {"x0": "{size} / {width} * {term}"}

    @classmethod
    def draw(cls, dice):
        return super().draw(dice) | {"width": dice.between(0.002, 0.02)}

    def shape(self, t, now):
        return (self.at < now < self.at + self.width) / self.width

    def stops(self, span):
        return self.at, self.at + self.width


@record
class Train(Forcing):
    """Narrow pulses of area `size`, one in each period."""

    width: float
    period: float

    spellings = TRAINS
    rate_text = {"x0": "{size} / {width} * {term}"}

    @classmethod
    def draw(cls, dice):
        return super().draw(dice) | {"width": dice.between(0.005, 0.03), "period": dice.between(0.9, 1.8)}

    def shape(self, t, now):
        return ((now - self.at) % self.period < self.width) / self.width

    def stops(self, span):
        return [self.at + k * self.period + edge for k in range(-7, 8) for edge in (0, self.width)]


@record
class Gaussian(Forcing):
    width: float

    spellings = spelled(BELLS, a="((t - {at}) / {width})")
    rate_text = {"x0": "{size} / {width} * {term}"}
    fixed_step_order = None

    @classmethod
    def draw(cls, dice):
        return super().draw(dice) | {"width": dice.between(0.003, 0.02)}

    def shape(self, t, now):
        return math.exp(-(((t - self.at) / self.width) ** 2)) / self.width

    def stops(self, span):
        return [self.at + k * self.width for k in (-6, 0, 6)]  # Beyond six widths it is below rounding.


@record
class Table(Forcing):
    """Mostly dry days with some rain, at eight knots from `at` on; joined by lines, and zero outside."""

    spacing: float
    values: tuple

    spellings = {
        "interp": "jnp.interp(t, {at} + {spacing} * np.arange(8), jnp.array({values}))",
        "shifted interp": "jnp.interp((t - {at}) / {spacing}, np.arange(8.0), jnp.array({values}))",
    }

    @classmethod
    def draw(cls, dice):
        rain = [dice.choice((0.0, 0.0, dice.between(2, 8))) for _ in range(5)]
        values = (0.0, dice.between(2, 8), *rain, 0.0)
        return super().draw(dice) | {"spacing": dice.between(0.03, 0.15) + OFF_THE_GRID, "values": values}

    def shape(self, t, now):
        k = math.floor((now - self.at) / self.spacing)
        if not 0 <= k < len(self.values) - 1:
            return 0.0
        return self.values[k] + (self.values[k + 1] - self.values[k]) * ((t - self.at) / self.spacing - k)

    def stops(self, span):
        return [self.at + k * self.spacing for k in range(len(self.values))]


@record
class Lookup(Table):
    """The same table, with each value held until the next knot."""

    spellings = {
        "floor": "jnp.array({values})[jnp.clip(jnp.floor((t - {at}) / {spacing}).astype(int), 0, 7)]",
        "cast": "jnp.take(jnp.array({values}), ((t - {at}) / {spacing}).astype(int).clip(0, 7))",
        "searchsorted": "jnp.array({values})[jnp.searchsorted({at} + {spacing} * np.arange(1, 8), t)]",
        "sum of steps": "jnp.sum(np.diff({values}) * (t > {at} + {spacing} * np.arange(1, 8)))",
    }

    def shape(self, t, now):
        k = math.floor((now - self.at) / self.spacing)
        return self.values[k] if 0 <= k < len(self.values) else 0.0


@record
class Burst(Forcing):
    """A term with ten thousand kinks in a unit of time, in a branch that is taken only for the first ten."""

    parameters = ("size",)
    spellings = {
        "where": "jnp.where(t < {at} + 0.001, 1000 * jnp.abs(jnp.cos(1e4 * jnp.pi * t)), 0.0)",
        "cond": "jax.lax.cond(t < {at} + 0.001, lambda: 1000 * jnp.abs(jnp.cos(1e4 * jnp.pi * t)), lambda: 0.0)",
    }
    fixed_step_order = None

    @classmethod
    def draw(cls, dice):
        return super().draw(dice) | {"at": dice.span[0]}

    def shape(self, t, now):
        return 1000 * abs(math.cos(1e4 * math.pi * t)) if now < self.at + 0.001 else 0.0

    def stops(self, span):
        return [*(self.at + (k + 0.5) * 1e-4 for k in range(10)), self.at + 0.001]  # The span starts at an integer.


@record
class Normalised(Forcing):
    """cos(t - at), limited by a margin that is zero throughout, so that either branch gives the same."""

    spellings = {
        "norm": "jnp.cos(t - {at}) / jnp.maximum(1.0, jnp.linalg.norm(jnp.array([jnp.cos(t), jnp.sin(t)])))",
        "squares": "jnp.cos(t - {at}) * jnp.minimum(jnp.cos(t) ** 2 + jnp.sin(t) ** 2, 1.0)",
        "difference": "(jnp.cos(t - {at}) + jnp.abs(jnp.sin(2 * t) - 2 * jnp.sin(t) * jnp.cos(t)))",
    }
    most_derivatives = 1  # This kink coincides with every other, and then a Hessian may be NaN.

    def shape(self, t, now):
        return math.cos(t - self.at)

    def stops(self, span):
        return ()


# Switches and kinks on the state


@record
class Threshold(Part):
    """A term of x0' that changes where x0 crosses a level."""

    level: float
    size: float

    parameters = ("level", "size")
    rate_text = {"x0": "{size} * {term}"}
    shortest_stay = 0.4  # The manual does not look for a brief pulse that the state decides.

    @classmethod
    def draw(cls, dice):
        return {"level": dice.between(0.5, 1.0), "size": dice.signed(0.15, 0.5)}

    def margin(self, y):
        return y["x0"] - self.level


@record
class Switch(Threshold):
    spellings = spelled(STEPS, a="x0", b="{level}")
    fixed_step_order = 1

    def rates(self, t, y, branch):
        return {"x0": self.size * branch.above}


@record
class Kink(Threshold):
    spellings = spelled(KINKS, a="x0", b="{level}")
    fixed_step_order = 2

    def rates(self, t, y, branch):
        return {"x0": self.size * (y["x0"] - self.level) * branch.above}


@record
class Twins(Part):
    """Two equal states that saturate at the same moment, so that their kinks coincide and move alike."""

    supply: float

    parameters = ("supply",)
    spellings = spelled(SATURATIONS, a="jnp.array([left, right])")
    initial_text = {"left": "0.0", "right": "0.0"}
    rate_text = {"left": "{supply} - {term}[0]", "right": "{supply} - {term}[1]", "x0": "-0.05 * (left + right)"}
    fixed_step_order = 2

    @classmethod
    def draw(cls, dice):
        return {"supply": dice.between(1.3, 2.0)}

    def margin(self, y):
        return y["left"] - 1

    def rates(self, t, y, branch):
        rate = self.supply - (1 if branch.above else y["left"])
        return {"left": rate, "right": rate, "x0": -0.1 * y["left"]}


# Fractional powers of states that start from rest


@record
class Tank(Part):
    """A tank that fills from empty and drains by Torricelli's law, whose slope is infinite at the start."""

    inflow: float

    parameters = ("inflow",)
    spellings = spelled(ROOTS, a="tank")
    initial_text = {"tank": "0.0"}
    rate_text = {"tank": "{inflow} - {term}", "x0": "-0.2 * tank"}
    fixed_step_order = 1.5

    @classmethod
    def draw(cls, dice):
        return {"inflow": dice.between(0.7, 1.3)}

    def rates(self, t, y, branch):
        return {"tank": self.inflow - math.sqrt(max(y["tank"], 0)), "x0": -0.2 * y["tank"]}


@record
class Hill(Part):
    """A chain of three lags, at rest until it is switched on, whose last feeds a Hill term."""

    at: float
    exponent: float

    parameters = ("at", "exponent")
    initial_text = {"first": "0.0", "second": "0.0", "third": "0.0"}
    rate_text = {
        "first": "jnp.where(t > {at}, 3.0, 0.0) - 3 * first",
        "second": "3 * (first - second)",
        "third": "3 * (second - third)",
        "x0": "-0.5 * third ** {exponent} / (0.3 + third ** {exponent})",
    }
    fixed_step_order = None  # A stage may be negative, and a fixed step cannot be rejected.

    @classmethod
    def draw(cls, dice):
        return {"at": dice.time(), "exponent": dice.choice((0.7, 1.5, 2.5, 3.5, 4.0))}

    def stops(self, span):
        return (self.at,)

    def rates(self, t, y, branch):
        power = max(y["third"], 0) ** self.exponent
        return {
            "first": 3 * ((branch.time > self.at) - y["first"]),
            "second": 3 * (y["first"] - y["second"]),
            "third": 3 * (y["second"] - y["third"]),
            "x0": -0.5 * power / (0.3 + power),
        }


# Doses and events. In their text, `{time}` and `{state}` stand for the units, and `only(name)` marks one state.


@record
class Dose(Part):
    """Two doses, the second half the size of the first."""

    at: float
    amount: float
    into: str = "x0"

    parameters = ("at", "amount")
    # A product with zeros would ask for the derivative by a dose into one of two twins, which is NaN.
    option_text = {
        "doses": "jaxode.Doses(jnp.array([{at}, {at} + 0.7]){time}, "
        "jnp.where(only({into})[None], {amount} * np.array([[1], [0.5]]), 0){state})"
    }

    @classmethod
    def draw(cls, dice):
        return {"at": dice.time(), "amount": dice.between(0.3, 1.0)}

    def stops(self, span):
        return self.at, self.at + 0.7

    def dose(self, t, y):
        y[self.into] += self.amount * {self.at: 1, self.at + 0.7: 0.5}.get(t, 0)


@record
class Refill(Part):
    """An event that tops x0 up whenever it falls to a level."""

    level: float
    amount: float

    parameters = ("level", "amount")
    helper_text = {"low": "x0 - {level}", "refill": "y + {amount} * only('x0'){state}"}
    option_text = {"events": "[jaxode.Event(low, direction=-1, terminal=False, reset=refill)]"}
    direction = -1
    shortest_stay = 0.1

    @classmethod
    def draw(cls, dice):
        return {"level": dice.between(0.3, 0.8), "amount": dice.between(0.5, 1.0)}

    def margin(self, y):
        return y["x0"] - self.level

    def reset(self, y):
        y["x0"] += self.amount


@record
class Finish(Part):
    """A terminal event, when the exposure to x0 reaches a limit."""

    limit: float

    parameters = ("limit",)
    initial_text = {"exposure": "0.0"}
    rate_text = {"exposure": "1 + 0.2 * x0**2"}
    helper_text = {"enough": "exposure - {limit}"}
    option_text = {"events": "[jaxode.Event(enough, direction=1)]"}
    direction = 1
    terminal = True

    @classmethod
    def draw(cls, dice):
        return {"limit": round(dice.between(0.8, 1.0) * (dice.span[1] - dice.span[0]), 3)}

    def rates(self, t, y, branch):
        return {"exposure": 1 + 0.2 * y["x0"] ** 2}

    def margin(self, y):
        return y["exposure"] - self.limit


# Mass matrices and constraints. A problem has at most one of these.


@record
class Matrix(Part):
    """A part whose spelling is the form in which its mass matrix is given."""

    spellings = dict.fromkeys(("constant", "traced", "function"), "")

    @property
    def mass_form(self):
        return self.spelling


@record
class Inertia(Matrix):
    """A regular mass matrix that couples x0 to a load."""

    weight: float

    parameters = ("weight",)
    initial_text = {"load": "0.0"}
    rate_text = {"load": "x0 - load"}
    mass_text = {("x0", "x0"): "{weight}", ("x0", "load"): "0.3", ("load", "x0"): "0.2"}

    @classmethod
    def draw(cls, dice):
        return {"weight": dice.between(0.7, 1.6)}

    def rates(self, t, y, branch):
        return {"load": y["x0"] - y["load"]}

    def divide_by_mass(self, t, y, rates):
        rates["x0"] = (rates["x0"] - 0.3 * rates["load"]) / (self.weight - 0.06)
        rates["load"] -= 0.2 * rates["x0"]


@record
class Heat(Part):
    """A mass matrix that varies, and is real only near the true times and states."""

    origin: float
    cooling: float

    parameters = ("cooling",)
    initial_text = {"kelvin": "277.0"}
    rate_text = {"kelvin": "-{cooling} * jnp.tanh(x0)"}
    mass_text = {("kelvin", "kelvin"): "jnp.sqrt(kelvin - 273)", ("x0", "x0"): "jnp.sqrt(t - {origin})"}
    mass_form = "function"

    @classmethod
    def draw(cls, dice):
        return {"origin": dice.span[0] - 1, "cooling": dice.between(0.3, 0.7)}

    def initial(self):
        return {"kelvin": 277.0}

    def rates(self, t, y, branch):
        return {"kelvin": -self.cooling * math.tanh(y["x0"])}

    def divide_by_mass(self, t, y, rates):
        rates["kelvin"] /= math.sqrt(y["kelvin"] - 273)
        rates["x0"] /= math.sqrt(t - self.origin)


@record
class Constraint(Matrix):
    """Index 1: sinh z = gain x0, from a start that does not satisfy it."""

    gain: float

    parameters = ("gain",)
    initial_text = {"z": "0.5"}
    rate_text = {"z": "jnp.sinh(z) - {gain} * x0", "x0": "-0.3 * z"}
    mass_text = {("z", "z"): "0.0"}

    @classmethod
    def draw(cls, dice):
        return {"gain": dice.between(0.5, 1.5)}

    def rates(self, t, y, branch):
        return {"x0": -0.3 * math.asinh(self.gain * y["x0"])}

    def settle(self, t, y, branch):
        y["z"] = math.asinh(self.gain * y["x0"])


@record
class Partition(Matrix):
    """Index 1, with a row of M that joins two compartments in equilibrium; a dose is shared between them."""

    volume: float

    parameters = ("volume",)
    initial_text = {"plasma": "0.0", "tissue": "0.0"}
    rate_text = {"plasma": "x0 - plasma / 2", "tissue": "tissue - 2 * plasma", "x0": "-0.3 * tissue"}
    mass_text = {("plasma", "tissue"): "{volume}", ("tissue", "tissue"): "0.0"}
    dosed = ("plasma",)

    @classmethod
    def draw(cls, dice):
        return {"volume": dice.between(1.0, 3.0)}

    def rates(self, t, y, branch):
        rate = (y["x0"] - y["plasma"] / 2) / (1 + 2 * self.volume)
        return {"plasma": rate, "tissue": 2 * rate, "x0": -0.3 * y["tissue"]}

    def settle(self, t, y, branch):
        y["plasma"] = (y["plasma"] + self.volume * y["tissue"]) / (1 + 2 * self.volume)
        y["tissue"] = 2 * y["plasma"]


@record
class Capacitors(Part):
    """Index 2: capacitors of 1 and 4 in series, the second leaky, across a source that is switched on.

    At the switch the same charge passes through both, so the first takes four fifths of the voltage.
    """

    at: float
    volts: float

    parameters = ("at", "volts")
    spellings = spelled(STEPS, only=("where", "heaviside", "sign", "floor"), a="t", b="{at}")
    initial_text = {"v1": "0.0", "v2": "0.0", "current": "0.0"}
    rate_text = {"v1": "current", "v2": "current - v2", "current": "v1 + v2 - {volts} * {term}", "x0": "-v2"}
    mass_text = {("v2", "v2"): "4.0", ("current", "current"): "0.0"}
    mass_form = "constant"

    @classmethod
    def draw(cls, dice):
        return {"at": dice.time(), "volts": dice.between(1.0, 2.0)}

    def differentiable(self):
        return self.parameters

    def stops(self, span):
        return (self.at,)

    def rates(self, t, y, branch):
        return {"v1": y["v2"] / 5, "v2": -y["v2"] / 5, "x0": -y["v2"]}

    def settle(self, t, y, branch):
        charge = 0.8 * (self.volts * (branch.time > self.at) - y["v1"] - y["v2"])
        y["v1"] += charge
        y["v2"] += charge / 4
        y["current"] = y["v2"] / 5


@record
class Pendulum(Part):
    """Index 3: a pendulum of length 1 in Cartesian coordinates, let go from the horizontal."""

    gravity: float

    parameters = ("gravity",)
    initial_text = {"across": "1.0", "up": "0.0", "u": "0.0", "v": "0.0", "tension": "0.0"}
    rate_text = {
        "across": "u",
        "up": "v",
        "u": "-tension * across",
        "v": "-tension * up - {gravity}",
        "tension": "across**2 + up**2 - 1",
        "x0": "0.2 * up",
    }
    mass_text = {("tension", "tension"): "0.0"}
    most_derivatives = 1  # Its Hessian takes so long to compile that it could pass for a hang.
    mass_form = "constant"

    @classmethod
    def draw(cls, dice):
        return {"gravity": dice.between(1.0, 3.0)}

    def differentiable(self):
        return self.parameters

    def initial(self):
        return super().initial() | {"across": 1.0}

    def tension(self, y):
        """Return the tension that makes the second derivative of the constraint zero."""
        return (y["u"] ** 2 + y["v"] ** 2 - self.gravity * y["up"]) / np.hypot(y["across"], y["up"]) ** 2

    def rates(self, t, y, branch):
        tension = self.tension(y)
        pull = {"u": -tension * y["across"], "v": -tension * y["up"] - self.gravity}
        return {"across": y["u"], "up": y["v"], **pull, "x0": 0.2 * y["up"]}

    def settle(self, t, y, branch):
        y["tension"] = self.tension(y)


# How often each is drawn, against the others in its table.
BASES = {Decay: 3, Cascade: 2, Reaction: 2, Oscillator: 2, Intermediate: 1.5, Trackers: 0.7}
FEATURES = {
    Step: 4,
    TwoSteps: 1,
    Ramp: 3,
    Rectified: 1,
    Pulse: 4,
    Train: 2,
    Gaussian: 2,
    Table: 1,
    Lookup: 1.5,
    Burst: 0.7,
    Normalised: 0.7,
    Switch: 6,
    Kink: 4,
    Twins: 1.5,
    Tank: 2,
    Hill: 1.5,
    Dose: 3,
    Refill: 3,
    Finish: 2,
}
MASSES = {Inertia: 3, Heat: 2, Constraint: 3, Partition: 3, Capacitors: 3, Pendulum: 1}
