"""The package's imports run one way, also those inside functions and those for type checking."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxode").rglob("*.py")
}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {name: set(imported_by(path)) & MODULES.keys() for name, path in MODULES.items()}


@pytest.mark.parametrize("depth", [2, 3, None], ids=["packages", "subpackages", "modules"])
def test_no_import_runs_in_a_circle(depth):
    def group(name):
        return ".".join(name.split(".")[:depth])

    graph = {group(name): set() for name in MODULES}
    for name, imported in IMPORTS.items():
        graph[group(name)] |= set(map(group, imported)) - {group(name)}
    order = list(TopologicalSorter(graph).static_order())  # It raises an error that lists any circle.
    assert order.index(group("jaxode.driver.loop")) < order.index("jaxode.solve")
