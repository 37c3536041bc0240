"""Merge submodels into their model. libSBML crashes on some wrong references, so a child process tries first."""

import subprocess
import sys
from typing import TYPE_CHECKING

from jaxode.labels import optional

if TYPE_CHECKING:
    import libsbml
else:
    libsbml = optional("libsbml", "sbml")

_OPTIONS = {"flatten comp": True, "performValidation": False, "leavePorts": False}
_SECONDS = 600  # A trial that takes longer counts as a crash.
# The child's program. It crashed in libSBML if it prints "begun" and not "ended".
_TRIAL = f"""
import sys
sys.path[:] = sys.argv[1:]
import libsbml
document, options = libsbml.readSBMLFromString(sys.stdin.buffer.read().decode()), libsbml.ConversionProperties()
for name, value in {_OPTIONS}.items():
    options.addOption(name, value)
print("begun", flush=True)
document.convert(options)
del document
print("ended", flush=True)
"""


def would_crash(document: "libsbml.SBMLDocument") -> bool:
    """Tell whether flattening a copy of a document crashes a child process. If none can be started, return False.

    The flat document is not taken from the child, since libSBML writes numbers to only 15 digits.
    """
    command = [sys.executable, "-I", "-c", _TRIAL, *sys.path]
    text = libsbml.writeSBMLToString(document)
    if not sys.executable or getattr(sys, "frozen", False):
        return False
    try:
        printed = subprocess.run(command, input=text.encode(), capture_output=True, timeout=_SECONDS).stdout
    except subprocess.TimeoutExpired:
        return True
    except OSError:
        return False
    return b"begun" in printed and b"ended" not in printed


def flatten(document: "libsbml.SBMLDocument") -> bool:
    """Flatten a document in place, and tell whether that worked."""
    options = libsbml.ConversionProperties()
    for name, value in _OPTIONS.items():
        options.addOption(name, value)
    return document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS
