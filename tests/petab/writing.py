"""Write small PEtab problems. In the text of a table, `|` separates the cells."""

import textwrap

from tests.sbml.writing import text_of

# A and B turn into one another. Concentrations relax at the rate k1 + k2.
EXCHANGE = text_of(
    sizes={"cell": 2},
    species={"[A]": 1, "[B]": 0},
    parameters={"k1": 0.5, "k2": 0.25, "k_start": 3, "k_twice": None},
    starts={"A": "k_start", "k_twice": "2 * k1"},
    reactions={"A -> B": "k1 * A * cell", "B -> A": "k2 * B * cell"},
)


def write(folder, version, models=EXCHANGE, **tables):
    """Return the path of the YAML file."""
    for kind, text in tables.items():
        rows = (
            "\t".join(cell.strip() for cell in line.split("|")) for line in textwrap.dedent(text).strip().splitlines()
        )
        (folder / f"{kind}.tsv").write_text("\n".join(rows) + "\n", encoding="utf-8")
    models = models if isinstance(models, dict) else {"model": models}
    for name, text in models.items():
        (folder / f"{name}.xml").write_text(text)
    files = {kind: f"{kind}_files: [{kind}.tsv]" for kind in tables}
    if version == 1:
        del files["parameter"]
        lines = ["format_version: 1", "parameter_file: parameter.tsv", "problems:", "- sbml_files: [model.xml]"]
        lines += [f"  {line}" for line in files.values()]
    else:
        lines = ["format_version: 2.0.0", *files.values(), "model_files:"]
        lines += [f"  {name}: {{language: sbml, location: {name}.xml}}" for name in models]
    (path := folder / "problem.yaml").write_text("\n".join(lines))
    return path
