"""Recognise what people pass in place of SBML, and say what to do with it."""

import re

from jaxode.sbml.errors import NoSuchFile

_HEAD = 2**14  # Characters. Every format shows itself within so many.
# All that may come before the name of the first element of an XML file: declarations, comments and a prefix.
_XML = r"\A\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE[^>]*>\s*)*+<(?:\w+:)?"
# A reaction in Antimony, as in `J0: A + B -> C;`. It is looked for only at the start of each line.
_ARROW = r"^[\w$:\s+.]*[-=]>[\w$\s+.]*;"
_LINE_HEAD = 200
_ANTIMONY = "a model in Antimony. Convert it with `antimony.loadAntimonyFile` and `getSBMLString`, or in Tellurium"

# The pattern that shows each format, and what to say about that format. The first that matches is taken.
_FORMATS = {
    r"\A\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*)*+<(?:!DOCTYPE\s+html|html|head|body)\b": (
        "a web page, which was probably saved in place of the file that it links to. Download the model's own file; "
        'on GitHub, that is "Raw"'
    ),
    _XML + r"model\b[^>]*cellml\.org": "a model in CellML. Convert it to SBML, for example with Antimony",
    _XML + r"COPASI\b": "a COPASI file. In COPASI, choose File, Export SBML",
    _XML + r"sedML\b": (
        "a simulation experiment in SED-ML, which only names its model. Load the SBML file in its `source`, and give "
        "the span to `solve`"
    ),
    _XML + r"omexManifest\b": "the manifest of a COMBINE archive. Load the .omex file itself, or the model in it",
    _XML + r"sbgn\b": "a diagram in SBGN, which has no equations. Look for the model's SBML file",
    r"\Aversion https://git-lfs": "a pointer that Git LFS left in place of the file. Run `git lfs pull`",
    r'\A\s*\{.*"(?:metabolites|lower_bound)"': (
        "a flux-balance model in JSON, which has no rates to integrate. Use a tool for those, such as COBRApy"
    ),
    r"\A%PDF": "a PDF document. Look for the model's SBML file",
    r"\A(?!\s*<).*?^\s*begin (?:model|parameters|molecule types)\b": "a model in BNGL. Export it by `writeSBML()`",
    r"\A(?!\s*<).*?^(?:// Created by libAntimony|[ \t]*(?:model|module)[ \t]+\*?\w+[ \t]*(?:\(|;|$))": _ANTIMONY,
}


def explain_other_format(text: str) -> str | None:
    """Say what a text is and what to do with it, if it is in a known format other than SBML."""
    head = text[:_HEAD].lstrip("\ufeff").replace("\r", "\n")
    for pattern, advice in _FORMATS.items():
        if re.search(pattern, head, re.DOTALL | re.MULTILINE | re.IGNORECASE):
            return f"this is not SBML, but {advice}"
    has_reaction = any(re.match(_ARROW, line[:_LINE_HEAD]) for line in head.splitlines())
    return f"this is not SBML, but {_ANTIMONY}" if has_reaction and not head.lstrip().startswith("<") else None


def explain_missing_file(name: str) -> None:
    """Raise an error if what was taken for a path is plainly something else."""
    if re.fullmatch(r"(?:BIOMD|MODEL)\d+", name.strip(), re.IGNORECASE):
        raise NoSuchFile(
            f"{name} is the id of a model in BioModels, and there is no file of that name. jaxode downloads nothing: "
            "get the model's SBML file or its COMBINE archive from the BioModels site, and load that."
        )
    if re.match(r"(?:https?|ftp):/", name, re.IGNORECASE):
        raise NoSuchFile(f"{name} is a web address. jaxode downloads nothing: save the file, and load that.")
    if (advice := explain_other_format(name)) is not None:
        raise NoSuchFile(f"There is no file {name!r}. As a text, {advice}.")
