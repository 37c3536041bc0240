"""How a file, or a name in a call, is refused."""

from collections.abc import Collection
from difflib import get_close_matches

_MOST_SUGGESTED = 3
_LEAST_LIKENESS = 0.4  # Of a suggestion, from 0 to 1. Lower finds more misspellings, and more ids that are unrelated.
_MOST_LISTED = 5  # Where nothing is alike.


class SBMLError(ValueError):
    """A file is not SBML, is not a complete model, or uses something that jaxode does not support.

    It is a `ValueError`, whose message gives the line or the id where it can.

    Examples:
        >>> from jaxode import sbml
        >>> try:
        ...     sbml.load("<model/>")
        ... except sbml.SBMLError as error:
        ...     print(error)
        The text, line 1: this is not SBML: it begins with <model>, not <sbml>.
    """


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
    close = list(dict.fromkeys(same + get_close_matches(name, known, n=_MOST_SUGGESTED, cutoff=_LEAST_LIKENESS)))
    if close:
        return f"The nearest are {', '.join(map(repr, close))}."
    return f"Some that it has are {', '.join(map(repr, list(known)[:_MOST_LISTED]))}." if known else "It has none."
