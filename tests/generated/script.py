"""The text of a standalone script that runs a case, and asserts what must hold.

Running that text is the check, so a script that is kept reproduces its fault exactly. Each assertion's message starts
with the kind of fault and a colon.
"""

import math
import re
import textwrap
from dataclasses import fields
from itertools import cycle, islice

import numpy as np

from tests.generated.parts import Switch

# Errors allowed, in multiples of rtol, by the order of the derivative; relative to the result or to 1. Local errors add
# up over about a hundred steps and may grow twentyfold, and a step across a jump on the state can underestimate its
# error a hundredfold. A pulse or the movement of a jump that is missed costs 1e-2 or more.
ERROR_IN_RTOLS = {0: 500, 1: 2000, 2: 5000}
RESOLVED_ERROR = 1e-3  # Of a small entry of a gradient that must have right digits, relative to its typical size.
ATOL_IN_RTOLS = 1e-3  # As in the defaults.

FIXED_STEPS = 1000  # Over the span, at least. The run is repeated with half as many, and the change measures its error.
FIXED_STEP_SAFETY = 4  # A method of order 1 errs by that change itself, and one of higher order by less.
FIXED_STEP_FLOOR = 1e-5  # For what halving does not shrink: steps that stops have already cut short.
ROUGH_ERROR = 3  # Times dt ** order: the error at a switch that falls inside a step, which halving changes erratically.

MOST_ATTEMPTS = 20_000  # Ten times what a method of order 3 needs on the hardest of these problems.
STEPS_PER_DECADE = 5  # A tangent starts with the tolerance for an input of size 1, as the manual says.
UNITS_FACTOR, UNITS_SLACK = 1.5, 40  # Rounding alone changes how many attempts it takes to pass a jump on the state.
WORK_FACTOR, WORK_PER_RESTART = 3, 40  # A multistep method climbs from order 1 after each stop.

FIT_REACH = 0.004  # Of the bounds, from the true inputs: under half the least gap between the moments of two parts.

WRAPPERS = {
    "plain": "f",
    "jit": "jax.jit(f)",
    "checkpoint": "jax.checkpoint(f)",
    "cond": "lambda t, y, args: jax.lax.cond(t > -1.0{time}, f, lambda t, y, args: 0 * y, t, y, args)",
    "scan": "lambda t, y, args: jax.lax.scan(lambda total, share: (total + share * f(t, y, args), None), 0 * y, np.array([0.25, 0.75]))[0]",  # noqa: E501
}
TRANSFORMS = {
    "none": "simulate",
    "jacfwd": "jax.jacfwd(simulate, has_aux=True)",
    "forward": "jax.grad(simulate, has_aux=True)",
    "adjoint": "jax.grad(simulate, has_aux=True)",
    "hessian": "jax.hessian(simulate, has_aux=True)",
}
IN_ALL_INPUTS = {
    "jacfwd": "jax.jacfwd(simulate, (0, 1), has_aux=True)",
    "forward": "jax.jacrev(simulate, (0, 1), has_aux=True)",
}

PREAMBLE = """\
import jax
import jax.numpy as jnp
import numpy as np

import jaxode

jax.config.update("jax_enable_x64", True)
"""

COMPARE = """\
def compare(name, got, expected, allowed):
    error = np.abs(got - expected)
    print(f"{name}: the error is {np.max(error / allowed):.2g} of what is allowed")
    assert np.isfinite(got).all(), f"{name} not finite: {got}"
    worst = np.argmax(error / allowed)
    assert np.all(error <= allowed), f"wrong {name}: {got.flat[worst]:.9g} for {expected.flat[worst]:.9g} at {worst}"
"""


def _indent(lines):
    return [textwrap.indent(line, "    ") for line in lines]


def array_text(values):
    text = np.array2string(np.asarray(values), separator=", ", threshold=10_000, formatter={"all": "{:.12g}".format})
    return "np.array(" + text.replace("\n", "\n    ") + ")"


class _Model:
    """Writes `simulate`, the function that calls `solve`, and gives its results in the problem's plain units."""

    def __init__(self, case):
        self.case, self.problem, self.variant = case, case.problem, case.variant
        self.in_args = self.variant.passing == "args"
        scaled = self.variant.units is not None
        self.units = {name: f' * unit["{name}"]' * scaled for name in ("time", "state", "parameter")}
        self.per = {name: text.replace("*", "/") for name, text in self.units.items()}
        self.variables = list(self.problem.parameters) if self.in_args else list(case.inputs)

    def fill(self, part, text, literal=False):
        """Return a part's text with its spelling, and with each field as a variable's name or as a number."""
        values = {}
        for field in fields(part):
            name, value = f"{part.label}_{field.name}", getattr(part, field.name)
            values[field.name] = name if name in self.variables and not literal else repr(value)
        return text.replace("{term}", part.spellings[part.spelling]).format(**values, **self.units)

    def gather(self, attribute, literal=False):
        """Return the entries that all the parts have in one of their tables of text."""
        tables = [(part, getattr(part, attribute)) for part in self.problem.parts]
        return [(key, self.fill(part, text, literal)) for part, table in tables for key, text in table.items()]

    def read_parameters(self, source, text):
        used = [name for name in self.variables if re.search(rf"\b{name}\b", text)]
        return [f'{name} = {source}["{name}"]{self.per["parameter"]}' for name in used]

    def function(self, name, result):
        """Return the lines of a function of (t, y, args) whose result is written in plain units."""
        states = self.problem.states
        body = [f"t = t{self.per['time']}"] if self.variant.units and re.search(r"\bt\b", result) else []
        body.append(f"{', '.join(states)}{',' * (len(states) == 1)} = y{self.per['state']}")
        body += self.read_parameters("args" if self.in_args else "given", result)
        return [f"def {name}(t, y, args):", *_indent([*body, f"return {result}"]), ""]

    def right_hand_side(self):
        terms = self.gather("rate_text")
        rates = [" + ".join(text for key, text in terms if key == name) for name in self.problem.states]
        rows = "".join(f"    {rate},\n" for rate in rates)
        return self.function("f", f"jnp.array([\n{rows}]){self.units['state']}{self.per['time']}")

    def mass(self):
        form, states = self.problem.mass_form, self.problem.states
        entries = dict(self.gather("mass_text", literal=form == "constant"))
        rows = [", ".join(entries.get((row, column), str(float(row == column))) for column in states) for row in states]
        return f"{'np' if form == 'constant' else 'jnp'}.array([\n" + "".join(f"    [{row}],\n" for row in rows) + "])"

    def options(self):
        problem, variant = self.problem, self.variant
        options = {"method": f'"{variant.method}"', "rtol": repr(variant.rtol)}
        options["atol"] = f"{variant.rtol * ATOL_IN_RTOLS:.0e}{self.units['state']}"
        options |= {"dense": "True", "max_steps": str(MOST_ATTEMPTS)} if variant.dense else {"saveat": "times"}
        for name, text in self.gather("option_text"):
            options[name] = f"{options[name]} + {text}" if name in options else text
        if problem.mass_form:
            options["mass"] = "mass" if problem.mass_form == "function" else self.mass()
        if variant.fixed_steps:
            options["dt"] = f"{problem.span[1] - problem.span[0]} / steps{self.units['time']}"
        if variant.derivative in ("forward", "adjoint"):
            options["sensitivity"] = f'"{variant.derivative}"'
        if variant.all_inputs:
            options["observe"] = f'lambda t, y, args: y * (args["gain"]{self.per["parameter"]})'
        if variant.backend != "auto":
            options["backend"] = f'"{variant.backend}"'
        if variant.against_no_switches:
            options["switches"] = "switches"
            options.setdefault("max_steps", "100_000 if switches else 3_000")  # Blind, it may crawl to no purpose.
        return [f"{name}={text}," for name, text in options.items()]

    def lines(self, arguments, reached):
        problem, variant, time = self.problem, self.variant, self.units["time"]
        body = ["given = dict(zip(INPUTS, p))" + " | others" * self.in_args, "", *self.right_hand_side()]
        for name, text in self.gather("helper_text"):
            body += self.function(name, text)
        if problem.mass_form == "function":
            body += self.function("mass", self.mass())

        call = [
            WRAPPERS[variant.wrapper].format(time=time) + ",",
            f"({problem.span[0]}{time}, {problem.span[1]}{time}),",
            f"jnp.array([{', '.join(text for _, text in self.gather('initial_text'))}]){self.units['state']},",
            *["given,"] * self.in_args,
            *self.options(),
        ]
        body += self.read_parameters("given", "\n".join(call))
        body += [f"times = np.array({list(problem.saves)}){time}", "sol = jaxode.solve(", *_indent(call), ")"]

        saved = f"jax.vmap(sol.evaluate)(times[:{reached}])" if variant.dense else f"sol.ys[:{reached}]"
        body += [
            f"states = jnp.vstack([{saved}, sol.y]){self.per['state']}",
            f"values = jnp.append(states, sol.t{self.per['time']})",
            'result = {"values": values, "status": sol.status, "attempts": sol.stats.steps + sol.stats.rejected}',
        ]
        if any(part.direction for part in problem.parts):
            body.append('result["counts"] = jnp.array([event.count for event in sol.events])')
        body.append(f"return np.cos(np.arange(values.size)) {'*' if variant.all_inputs else '@'} values, result")
        return [f"def simulate({', '.join(arguments)}):", *_indent(body)]


def _unit_text(units, problem):
    states = (
        units.states[0]
        if len(units.states) == 1
        else array_text(list(islice(cycle(units.states), len(problem.states))))
    )
    return f'{{"time": {units.time:.0e}, "state": {states}, "parameter": {units.parameters:.0e}}}'


def _compares_units(variant):
    """Units are traced if the parameters are, so that a second run in plain units compiles nothing."""
    return variant.units is not None and variant.passing == "args"


def _runner(case):
    """Return the arguments of `simulate`, and the lines of `run`, which applies the transformations to it."""
    variant = case.variant
    scale = ' * unit["parameter"]' * (variant.units is not None)
    batched = {"p": f"np.array([PARAMETERS[name] for name in INPUTS]){scale}"}
    if variant.passing == "args":
        batched["others"] = f"{{name: value{scale} for name, value in PARAMETERS.items() if name not in INPUTS}}"
    shared = {}
    if _compares_units(variant):
        shared["unit"] = "unit"
    if variant.fixed_steps:
        shared["steps"] = _fixed_steps(case.problem)
    if variant.against_no_switches:
        shared["switches"] = True
    arguments = [*batched, *shared]

    function = (IN_ALL_INPUTS if variant.all_inputs else TRANSFORMS)[variant.derivative]
    if variant.call == "vmap":
        function = f"jax.vmap({function}, in_axes={(0,) * len(batched) + (None,) * len(shared)})"
    if variant.call != "eager":
        static = f", static_argnums={len(arguments) - 1}" * variant.against_no_switches
        function = f"jax.jit({function}{static})"

    body = [f"{name} = {text}" for name, text in batched.items()]
    if variant.call == "vmap":
        names = ", ".join(batched)
        body.append(f"{names} = jax.tree.map(lambda x: np.multiply.outer([0.9999, 1, 1.0001], x), ({names}))")
    member = "[1]" * (variant.call == "vmap")
    body.append(f"loss, result = jax.tree.map(lambda x: np.asarray(x){member}, transformed({', '.join(arguments)}))")
    if variant.all_inputs:
        body += [f'result["by gain"] = loss[1]["gain"].sum(axis=1){scale}', "loss = loss[0].sum(axis=0)"]
    if variant.order:
        body.append(f'result["derivative"] = loss{scale * variant.order}')
    body.append("return result")
    signature = ", ".join(f"{name}={default}" for name, default in shared.items())
    return arguments, [f"transformed = {function}", "", "", f"def run({signature}):", *_indent(body)]


def _may_spoil_second_derivatives(part):
    """The manual gives two reasons: a very steep front, and a jump on the state that is written as a quotient."""
    return part.spelling == "steep tanh" or isinstance(part, Switch) and part.spelling.endswith("quotient")


def _fixed_steps(problem):
    """Return enough that even the longer steps fit in each pulse. Else both runs would cross it in the same one."""
    narrowest = min((part.width for part in problem.parts if hasattr(part, "width")), default=math.inf)
    return max(FIXED_STEPS, 2 * math.ceil((problem.span[1] - problem.span[0]) / narrowest))


def _allowed(case, answer, order):
    """Return the text of the error that is allowed in the values (order 0) or in the derivative."""
    variant, parts = case.variant, case.problem.parts
    name = "DERIVATIVE" if order else "VALUES"
    size = f"max(1, np.abs({name}).max())" if order else f"np.maximum(1, np.abs({name}))"
    relative = ERROR_IN_RTOLS[order] * variant.rtol
    doubt = f" + {answer.doubt.max():.1e}" if order else ""
    if variant.fixed_steps:
        dt = (case.problem.span[1] - case.problem.span[0]) / _fixed_steps(case.problem)
        rough = min(part.fixed_step_order for part in parts)
        relative = FIXED_STEP_FLOOR * 10**order + (ROUGH_ERROR * dt ** max(1, rough - order) if rough < math.inf else 0)
        key = name.lower()
        change = f'np.abs(result["{key}"] - coarse["{key}"]).max()'
        return f"{relative:.1e} * {size} + {FIXED_STEP_SAFETY} * {change}{doubt}"

    resolved = [name in {f"{part.label}_{own}" for part in parts for own in part.resolved} for name in case.inputs]
    if order == 1 and any(resolved):
        usual = relative * max(1, np.abs(answer.derivative).max())
        strict = RESOLVED_ERROR * answer.typical + answer.reached * ATOL_IN_RTOLS * variant.rtol
        return array_text([float(f"{bound:.1e}") for bound in np.where(resolved, strict, usual) + answer.doubt])
    return f"{relative:.1e} * {size}{doubt}"


def _assertions(case, answer):
    variant, parts = case.variant, case.problem.parts
    status = "EVENT" if any(part.terminal for part in parts) else "SUCCESS"
    values_allowed = _allowed(case, answer, 0)
    body = [
        'status = jaxode.Status(int(result["status"])).name',
        f'assert status == "{status}", f"status {{status}}: not {status}"',
    ]
    if answer.counts:
        counts = list(answer.counts)
        body.append(
            f'assert list(result["counts"]) == {counts}, f"wrong count of events: {{result[\'counts\']}} for {counts}"'
        )
    if variant.fixed_steps:
        body.append(f"coarse = run(steps={_fixed_steps(case.problem) // 2}{', unit=unit' * _compares_units(variant)})")
        body.append('assert coarse["status"] == result["status"], "status with longer steps: it differs"')
    body.append(f'compare("value", result["values"], VALUES, {values_allowed})')
    if variant.order == 2 and any(map(_may_spoil_second_derivatives, parts)):
        body.append("# Where it is lost to cancellation, a second derivative may be NaN, but not wrong.")
        body.append('result["derivative"] = np.where(np.isnan(result["derivative"]), DERIVATIVE, result["derivative"])')
        if variant.fixed_steps:
            body.append('lost = np.isnan(coarse["derivative"])')
            body.append('coarse["derivative"] = np.where(lost, result["derivative"], coarse["derivative"])')
    if variant.order:
        body.append(f'compare("derivative", result["derivative"], DERIVATIVE, {_allowed(case, answer, variant.order)})')
    if variant.all_inputs:
        saved = f"(np.arange(VALUES.size) < {answer.reached * len(case.problem.states)})"
        body.append(
            f'compare("gain", result["by gain"], {saved} * np.cos(np.arange(VALUES.size)) * VALUES, {values_allowed})'
        )
    body.append('attempts = result["attempts"]')
    body.append(f'assert attempts < {MOST_ATTEMPTS}, f"too much work: {{attempts}} attempts"')
    body.append("return attempts")
    lines = ["def check(result" + ", unit" * _compares_units(variant) + "):", *_indent(body), "", ""]
    lines.append("attempts = check(run()" + ", unit" * _compares_units(variant) + ")")

    if _compares_units(variant):
        decades = variant.order * max(0, -round(math.log10(variant.units.parameters)))
        slack = UNITS_SLACK + STEPS_PER_DECADE * decades
        lines += [
            "ones = jax.tree.map(lambda x: x / x, unit)",
            "plain = check(run(unit=ones), ones)",
            f"alike = max(attempts, plain) <= {UNITS_FACTOR} * min(attempts, plain) + {slack}",
            'assert alike, f"work depends on the units: {attempts} attempts, against {plain} in plain units"',
        ]
    if variant.against_no_switches:
        message = "switches cost too much: {attempts} attempts for {blind['attempts']}"
        bound = f'{WORK_FACTOR} * blind["attempts"] + {WORK_PER_RESTART * answer.restarts}'
        lines += [
            "blind = run(switches=False)",
            f'if np.all(np.abs(blind["values"] - VALUES) <= {values_allowed}):',
            f'    assert attempts <= {bound}, f"{message}"',
        ]
    return lines


def _fit(case, answer):
    """Return the lines that fit the inputs to SciPy's values. In a fit's batch, most lanes are idle."""
    variant = case.variant
    scale, shared = ' * unit["parameter"]' * (variant.units is not None), ", unit" * _compares_units(variant)
    others = f", {{name: value{scale} for name, value in PARAMETERS.items() if name not in INPUTS}}"
    method = "bfgs" if variant.derivative == "adjoint" else "gauss-newton"
    return [
        "def predict(p):",
        f'    return simulate(p["inputs"]{scale}{others * (variant.passing == "args")}{shared})[1]["values"]',
        "",
        "",
        "true = np.array([PARAMETERS[name] for name in INPUTS])",
        f"reach = np.minimum({FIT_REACH}, np.abs(true) / 10)",
        f"allowed = {_allowed(case, answer, 0)}",
        'problem = fit.Problem(predict, VALUES, {"inputs": fit.Free(true - reach, true + reach)}, sigma=allowed)',
        f'result = problem.fit(starts=3, method="{method}", progress=False)',
        'assert np.isfinite(result.values).all(), f"a start failed: {result.reasons}"',
        "print(f\"chi2 is {problem.chi2({'inputs': true + reach}):.2g} at a corner, {problem.chi2(result.best):.2g} at the best\")",  # noqa: E501
        'compare("fit", np.asarray(problem.simulate(result.best)), VALUES, allowed)',
    ]


def plain_text(case):
    """Return the lines of f, and the text of the mass matrix, for a case without units."""
    model = _Model(case)
    return model.right_hand_side(), model.mass()


def write(case, answer):
    """Return the script for a case whose right result is `answer`."""
    problem, model = case.problem, _Model(case)
    arguments, runner = _runner(case)
    simulate = model.lines(arguments, answer.reached)

    parameters = {name: problem.parameters[name] for name in model.variables}
    gain = f' | {{"gain": np.ones({len(problem.states)})}}' * case.variant.all_inputs
    constants = [f"PARAMETERS = {parameters}{gain}", f"INPUTS = {list(case.inputs)}"]
    if case.variant.units:
        constants.append(f"unit = {_unit_text(case.variant.units, problem)}")
    constants += [
        "",
        "# From SciPy: the saved states, the last state and the last time.",
        f"VALUES = {array_text(answer.values)}",
    ]
    if case.variant.order:
        constants += [
            "# From differences of SciPy's solutions, in the inputs.",
            f"DERIVATIVE = {array_text(answer.derivative)}",
        ]

    blocks = [PREAMBLE + "\n" + "\n".join(constants)]
    if any("only(" in line for line in simulate):
        blocks.append(
            f"def only(name):\n    return np.array([float(name == state) for state in {list(problem.states)}])"
        )
    if case.variant.fitted:
        blocks[0] = blocks[0].replace("import jaxode\n", "import jaxode\nfrom jaxode import fit\n")
        blocks += ["\n".join(simulate), COMPARE.rstrip(), "\n".join(_fit(case, answer))]
    else:
        blocks += ["\n".join(simulate), "\n".join(runner), COMPARE.rstrip(), "\n".join(_assertions(case, answer))]
    return "\n\n\n".join(blocks) + "\n"
