"""Every example in the manual and the docstrings runs, and every public name is described."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib
import nbclient
import nbformat
import pytest

import jaxode
import jaxode.plot
from jaxode import fit, petab, sbml
from tests.helpers import quick_only

matplotlib.use("agg")
ROOT = Path(__file__).parent.parent
SLOW = ("daes", "derivatives", "events", "fitting", "methods", "migrating", "noise", "sbml", "solving", "tutorial")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", quick_only([page for page in PAGES if page.stem not in SLOW], PAGES), ids=lambda page: page.name
)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, scope)
    for target in re.findall(r"\]\((?!http)([\w./]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
def test_docstring_examples():
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(jaxode.__path__, "jaxode.")]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 5 and not any(result.failed for result in results)


@pytest.mark.parametrize(
    "module", [jaxode, jaxode.methods, jaxode.analysis, jaxode.compat, jaxode.plot, jaxode.problems, fit, petab, sbml]
)
def test_public_names_have_docstrings(module):
    for item in (getattr(module, name) for name in module.__all__):
        members = (
            [member for name, member in getattr(item, "__dict__", {}).items() if name[0] != "_"]
            if inspect.isclass(item)
            else []
        )
        for thing in [item, *filter(inspect.isfunction, members)]:
            assert thing.__doc__, thing
        if inspect.isfunction(item) or inspect.isclass(item):
            assert "Examples:" in item.__doc__, item  # The site shows only this heading's text as code.


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_are_committed_with_their_pictures(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    nbclient.execute(notebook, timeout=600, cwd=str(path.parent))
