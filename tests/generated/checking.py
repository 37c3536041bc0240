"""From a seed to a script, and from a script to a verdict."""

import contextlib
import io
import itertools
import traceback
from typing import NamedTuple

from tests.generated import cases, noise, reference, script
from tests.generated.petab import cases as petab_cases
from tests.generated.petab import reference as petab_reference
from tests.generated.petab import script as petab_script


class Fault(NamedTuple):
    """What went wrong. Faults of one `kind` count as the same while a case is reduced."""

    kind: str
    detail: str

    def __str__(self):
        return f"{self.kind}: {self.detail}"


def draw(seed, attempt=0):
    """Return the case of a seed, which for one in twenty is in PEtab, and for another has a random path."""
    if seed % 20 == 11:
        return petab_cases.draw(seed)
    if seed % 20 == 16:
        return noise.draw(seed)
    return cases.draw(seed, attempt)


def script_of(case):
    """Return the script for a case, or None if its reference is not reliable."""
    if isinstance(case, petab_cases.Case):
        return petab_script.write(case, petab_reference.answer(case))
    if isinstance(case, noise.Case):
        return noise.write(case)
    try:
        answer = reference.answer(case.problem, case.inputs, case.variant.order)
    except reference.Unreliable:
        return None
    return script.write(case, answer)


def prepare(seed):
    """Return the first case of a seed that has a reliable reference, and its script."""
    for attempt in itertools.count():
        case = draw(seed, attempt)
        if text := script_of(case):
            return case, text


def execute(text):
    """Run a script. Return its `Fault` or None, and what it printed."""
    code, printed = compile(text, "<generated>", "exec"), io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            exec(code, {"__name__": "generated"})
    except Exception as error:
        message = " ".join(str(error).split())[:300]
        place = traceback.extract_tb(error.__traceback__)[-1]
        if isinstance(error, AssertionError) and place.filename == "<generated>":
            return Fault(*message.split(": ", 1)), printed.getvalue()
        return Fault(type(error).__name__, f"{message} (in {place.name})"), printed.getvalue()
    return None, printed.getvalue()
