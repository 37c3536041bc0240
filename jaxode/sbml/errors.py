"""How a file, or a name in a call, is refused."""

from collections.abc import Collection
from difflib import get_close_matches


class SBMLError(ValueError):
    """A file is not SBML, is not a complete model, or uses something that jaxode does not support."""


class NotSupported(SBMLError):
    """A valid model uses something that jaxode does not support."""

    def __init__(self, feature: str, advice: str = "") -> None:
        super().__init__(f"jaxode does not support {feature}. {advice}".strip())


class NoSuchFile(SBMLError, FileNotFoundError):
    """What was given is not the name of a file, and is plainly something else."""


def flux_balance(sign: str) -> NotSupported:
    """Return the error for a flux-balance model, given what shows it to be one."""
    advice = "Such a model bounds its fluxes, and has no rates to integrate. Use a tool for those, such as COBRApy."
    return NotSupported(f"flux balance ({sign})", advice)


def nearest(name: str, known: Collection[str]) -> str:
    """Return a sentence that suggests the ids most like a name."""
    same = [other for other in known if other.lower() == name.lower()]
    close = list(dict.fromkeys(same + get_close_matches(name, known, 3, cutoff=0.4)))
    if close:
        return f"The nearest are {', '.join(map(repr, close))}."
    return f"Some that it has are {', '.join(map(repr, list(known)[:5]))}." if known else "It has none."
