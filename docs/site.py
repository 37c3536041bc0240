"""MkDocs' hooks, which add the README, the notebooks and a reference to the pages of the manual."""

import importlib
import inspect
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
MODULES = [
    "jaxode",
    *(f"jaxode.{x}" for x in ("sbml", "fit", "petab", "methods", "analysis", "plot", "compat", "problems")),
]
FIRST = ("solve", "sweep")  # What most readers of the reference look for.


def on_config(config: MkDocsConfig) -> None:
    """Put the new pages before the last section of the menu."""
    config.nav[-1:-1] = [
        {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]},
        {"Reference": [f"reference/{name}.md" for name in MODULES]},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Write those pages, and the notebooks' pictures."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    contents: dict[str, str | bytes] = {
        "index.md": readme.replace("](notebooks)", f"](notebooks/{NOTEBOOKS[0].stem}.md)")
    }
    for path in NOTEBOOKS:
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        contents[f"notebooks/{path.stem}.md"] = re.sub(r"\]\(\.\./docs/", "](../", text)
        contents |= {f"notebooks/{name}": picture for name, picture in resources["outputs"].items()}
    contents |= {f"reference/{name}.md": _reference(name) for name in MODULES}
    for place, content in contents.items():
        files.append(File.generated(config, place, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point the manual's links to notebooks at their pages."""
    return re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb\)", r"](notebooks/\1.md)", markdown)


def _reference(name: str) -> str:
    """List the public functions and classes of a module, for mkdocstrings to fill in from their docstrings."""
    module = importlib.import_module(name)
    public = [getattr(module, item) for item in module.__all__]
    functions = sorted(filter(inspect.isfunction, public), key=lambda function: function.__name__ not in FIRST)
    entries = [f"::: {x.__module__}.{x.__name__}" for x in [*functions, *filter(inspect.isclass, public)]]
    return "\n\n".join([f"# {name}", module.__doc__ or "", *entries])
