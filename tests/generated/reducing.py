"""Shrink a case while it still fails."""

from dataclasses import fields, replace

from tests.generated import noise
from tests.generated.cases import Units, Variant
from tests.generated.parts import Decay
from tests.generated.petab import cases as petab_cases

MOST_TRIALS = 40  # Each is a compilation.


def _with_parts(case, parts):
    """Return the case with other parts, and with those of its inputs that remain."""
    problem = replace(case.problem, parts=tuple(parts))
    inputs = tuple(name for name in case.inputs if name in problem.differentiable)
    return replace(case, problem=problem, inputs=inputs or problem.differentiable[:1])


def _with_variant(case, **changes):
    return replace(case, variant=replace(case.variant, **changes))


def _of_petab(case):
    plain = {"derivative": "none", "method": "rodas5p", "backend": "auto", "is_batched": False, "at_k_when": "nothing"}
    for name, value in plain.items():
        yield name, replace(case, **{name: value})
    for number in range(len(case.experiments)):
        rows = tuple(row for row in case.measurements if row.experiment != number)
        yield f"no experiment {number}", replace(case, measurements=rows)


def simplifications(case):
    """Yield cases that are one step simpler, each with a name for that step. The largest savings come first."""
    if isinstance(case, petab_cases.Case):
        yield from _of_petab(case)
        return
    if isinstance(case, noise.Case):
        yield from ((name, replace(case, **{name: value})) for name, value in noise.PLAIN.items())
        return
    base, *features = parts = case.problem.parts
    for feature in features:
        yield f"no {feature.label}", _with_parts(case, [part for part in parts if part is not feature])
    yield "base", _with_parts(case, [Decay(rate=base.rate, start=base.start), *features])
    for field in fields(Variant):
        yield field.name, _with_variant(case, **{field.name: field.default})
    if case.variant.order == 2:
        yield "gradient", _with_variant(case, derivative="forward")
    if case.variant.call == "vmap":
        yield "no batch", _with_variant(case, call="jit")
    if case.variant.units:
        for field in fields(Units):
            units = replace(case.variant.units, **{field.name: field.default})
            yield f"unit of {field.name}", _with_variant(case, units=units)
    for feature in features:
        plain = replace(feature, spelling=next(iter(feature.spellings)))
        yield f"plain {feature.label}", _with_parts(case, [plain if part is feature else part for part in parts])
    if case.variant.order:
        for name in case.inputs:
            yield f"no {name}", replace(case, inputs=tuple(other for other in case.inputs if other != name))


def reduce(case, still_fails):
    """Return a simpler case for which `still_fails(case)` holds.

    Each step is tried once, as soon as it is supported: a stiff base, say, must go before its stiff method can.
    """
    tried = set()
    while len(tried) < MOST_TRIALS:
        steps = ((name, simpler) for name, simpler in simplifications(case) if name not in tried)
        step = next(((name, simpler) for name, simpler in steps if simpler != case and simpler.is_supported()), None)
        if step is None:
            break
        name, simpler = step
        tried.add(name)
        if still_fails(simpler):
            case = simpler
    return case
