"""All that is found in one f, and how `explain` tells of it."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from jaxode.core.jax_versions import AnyJaxpr, open_jaxpr, scan_counts
from jaxode.switches.flat import Flat, Kind, Operation
from jaxode.switches.forcing import Forcing
from jaxode.switches.state import StateSurfaces
from jaxode.switches.surfaces import COMPARISONS, has_surface, may_jump

_WORDS = dict.fromkeys(COMPARISONS, "comparison") | {"rem": "mod", "truncate": "conversion to an integer"}
_WORDS |= {"searchsorted": "table", "clamp": "clip", "div": "quotient", "integer_pow": "power", "pow": "power"}
_CALLBACKS = ("pure_callback", "io_callback", "ffi_call")


class Findings(NamedTuple):
    """What is in f. A part with nothing in it is None.

    Attributes:
        hidden: The operations behind which a switch or a pulse could go unseen.
        hides_jumps: Whether a jump could be among them, so that a derivative cannot be trusted.
    """

    forcing: Forcing | None = None
    surfaces: StateSurfaces | None = None
    hidden: tuple[Operation, ...] = ()
    hides_jumps: bool = False

    def describe(self) -> tuple[str, ...]:
        """Return a line for each kind of thing."""
        switching, sharp = (self.forcing.switching, self.forcing.sharp) if self.forcing else ([], [])
        groups = {
            "switches on time, where steps end": switching,
            "possible narrow pulses, which limit the step": sharp,
            "switches on the state, which derivatives allow for": self.surfaces.operations if self.surfaces else [],
            "not analysed, so give breakpoints or max_step for what they hide": self.hidden,
        }
        lines = [f"{title}: {_counted(operations)}" for title, operations in groups.items() if operations]
        return (*lines, *(["derivatives are NaN, since f may jump there unseen"] * self.hides_jumps))


def _counted(operations: Iterable[Operation]) -> str:
    counts = Counter(_WORDS.get(operation.name, operation.name) for operation in operations)
    return ", ".join(name if count == 1 else f"{name} ({count} times)" for name, count in counts.items())


def _holds_jumps(loop: Operation) -> bool:
    """Tell whether a loop that was not opened has jumps that the time decides, apart from the numbers it carries."""
    assert loop.equation is not None
    params = loop.equation.params
    if loop.name == "while":
        body, given, fixed = params["body_jaxpr"], loop.inputs[params["cond_nconsts"] :], params["body_nconsts"]
        carried = len(given) - fixed
    else:
        body, given, (fixed, carried) = params["jaxpr"], loop.inputs, scan_counts(params)
    kinds = [value.kind for value in given]
    for position in range(fixed, fixed + carried):
        kinds[position] = Kind.STATE if given[position].shape.dtype.kind == "f" else kinds[position]
    return any(x.kind == Kind.TIME and has_surface(x) and may_jump(x) for x in Flat(body, kinds).operations)


def analyse(f: AnyJaxpr, time: int) -> Findings:
    """Analyse a function whose input at one position is the time, and whose next is the state."""
    kinds = {time: Kind.TIME, time + 1: Kind.STATE}
    flat = Flat(f, [kinds.get(k, Kind.FIXED) for k in range(len(open_jaxpr(f)[0].invars))])
    forcing, surfaces = Forcing(flat), StateSurfaces(flat)
    timed, hidden = {flat.inputs[time]}, []
    for operation in flat.operations:
        is_timed = not timed.isdisjoint(operation.inputs)
        if operation.kind <= Kind.OBSCURE and is_timed:
            timed.update(operation.outputs)
        is_obscuring = operation.kind == Kind.TIME and operation.outputs[0].kind == Kind.OBSCURE
        is_closed = operation.name in ("while", "scan", *_CALLBACKS) and is_timed
        if is_obscuring or is_closed or operation.moves and operation.name in ("argmax", "argmin"):
            hidden.append(operation)
    return Findings(
        forcing if forcing.switching or forcing.sharp else None,
        surfaces if surfaces.operations else None,
        tuple(hidden),
        any(_holds_jumps(operation) for operation in hidden if operation.name in ("while", "scan")),
    )
