"""Archives, submodels in other files, diagrams, and what is not SBML at all."""

import re
import zipfile

import libsbml
import numpy as np
import pytest

from jaxode import sbml
from jaxode.sbml import sources
from tests.sbml.writing import CHAIN, composed, text_of

OTHER = CHAIN.replace('value="0.5"', 'value="7"')
MANIFEST = """<omexManifest xmlns="http://identifiers.org/combine.specifications/omex-manifest">
  <content location="./a.xml" format="http://identifiers.org/combine.specifications/sbml"/>
  <content master="true" location="./b.xml" format="http://identifiers.org/combine.specifications/sbml"/>
</omexManifest>"""
CELLML = '<?xml version="1.0"?>\n<!-- A heart -->\n<model name="m" xmlns="http://www.cellml.org/cellml/1.1#"/>'
SEDML = '<sedML xmlns="http://sed-ml.org/"><listOfModels><model source="a.xml"/></listOfModels></sedML>'


def at_level(text, level, version):
    document = libsbml.readSBMLFromString(text)
    assert document.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(document)


def archive(path, members, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, text in members.items():
            file.writestr(name, text)
    return path


def written(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / next(iter(files))


ARCHIVES = {
    "one model among other files": ({"run.sedml": SEDML, "m/x.sbml": OTHER, "__MACOSX/m/._x.sbml": CHAIN}, "k1"),
    "a master": ({"manifest.xml": MANIFEST, "a.xml": CHAIN, "b.xml": OTHER}, "k1"),
    "a model and its part": ({"parts/a.xml": OTHER, "top/whole.xml": composed("../parts/a.xml")}, "left__k1"),
    "another encoding": ({"a.xml": OTHER.encode("utf-16")}, "k1"),
}


@pytest.mark.parametrize(("members", "rate"), ARCHIVES.values(), ids=ARCHIVES)
def test_an_archive_gives_its_model_and_leaves_no_file(members, rate, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert sbml.load(archive(tmp_path / "study.omex", members)).parameters[rate] == 7
    assert [path.name for path in tmp_path.iterdir()] == ["study.omex"]


def test_one_of_several_models_in_an_archive_is_named(tmp_path):
    path = archive(tmp_path / "two.zip", {"a.xml": CHAIN, "m/b.xml": OTHER})
    with pytest.raises(sbml.SBMLError, match=r"holds 2 models: a.xml, m/b.xml. Name one, as in .*two.zip/a.xml"):
        sbml.load(path)
    assert sbml.load(path / "m" / "b.xml").parameters["k1"] == 7
    with pytest.raises(sbml.SBMLError, match="no file 'c.xml'. Its models are: a.xml, m/b.xml"):
        sbml.load(path / "c.xml")


def test_archives_that_are_refused(tmp_path):
    (tmp_path / "outside.xml").write_text(CHAIN)
    refused = {
        "As for heart.cellml, .*CellML": {"run.sedml": SEDML, "heart.cellml": CELLML},
        "no model in SBML, but only: notes.txt": {"notes.txt": "Hello"},
        "not in the archive": {"a.xml": composed("../outside.xml")},
        "too large": {"a.xml": CHAIN + " " * sources.MOST_BYTES},
    }
    for message, members in refused.items():
        with pytest.raises(sbml.SBMLError, match=message):
            sbml.load(archive(tmp_path / "a.zip", members))
    with pytest.raises(sbml.SBMLError, match="Unpack the archive"):
        sbml.load(archive(tmp_path / "a.zip", {"a.xml": CHAIN}, zipfile.ZIP_BZIP2))
    whole = archive(tmp_path / "a.zip", {"a.xml": CHAIN}).read_bytes()
    for damaged in (whole[:-30], whole[:60] + bytes(40) + whole[100:]):
        (tmp_path / "a.zip").write_bytes(damaged)
        with pytest.raises(sbml.SBMLError, match="damaged or cut short"):
            sbml.load(tmp_path / "a.zip")


COBRA = CHAIN.replace(
    "</kineticLaw>",
    '<listOfLocalParameters><localParameter id="LOWER_BOUND" value="0"/><localParameter id="UPPER_BOUND" value="9"/>'
    "</listOfLocalParameters></kineticLaw>",
)
OTHER_FORMATS = {
    "CellML. Convert": CELLML,
    "SED-ML.*Load the SBML file": SEDML,
    "COPASI.*Export SBML": '<?xml version="1.0"?>\n<?oxygen x?>\n<COPASI xmlns="http://www.copasi.org/static/schema"/>',
    "web page": "\n\n<!doctype html>\n<html lang=en><meta charset=utf-8><p>Sign in",
    "Antimony. Convert": "# Decay\r\nmodel *decay()\r\n  k = 1\r\nend\r\n",
    "Antimony": "k1 = 0.1\nJ0: S1 -> 2 S2; k1*S1\n",
    "Git LFS": "version https://git-lfs.github.com/spec/v1\noid sha256:0\n",
    "flux-balance model in JSON": '{\n"metabolites": []}',
    "flux balance .*LOWER_BOUND.*COBRApy": COBRA,
}


@pytest.mark.parametrize(("message", "text"), OTHER_FORMATS.items(), ids=list(OTHER_FORMATS))
def test_another_format_is_named_with_what_to_do(message, text, tmp_path):
    for source in (text, written(tmp_path, {"model.xml": text})):
        with pytest.raises(sbml.SBMLError, match=message):
            sbml.load(source)


def test_what_is_not_the_name_of_a_file():
    texts = {"BIOMD0000000012": "id of a model in BioModels", "https://example.org/a.xml": "web address"}
    for text, message in (texts | {"A -> B; k*A": "Antimony"}).items():
        with pytest.raises(sbml.SBMLError, match=message) as caught:
            sbml.load(text)
        assert isinstance(caught.value, FileNotFoundError)
    with pytest.raises(FileNotFoundError):
        sbml.load("no such model.xml")


def test_diagrams_do_not_matter():
    layout = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'
    render = 'xmlns="http://www.sbml.org/sbml/level3/version1/render/version1"'
    second = at_level(CHAIN, 2, 4)
    diagram = f'<layout:listOfLayouts>\n<globalRenderInformation {render} id="a>b"/></layout:listOfLayouts></model>'
    for plain in (second, CHAIN):
        text = plain.replace("<sbml ", f'<sbml {layout} layout:required="false" ').replace("</model>", diagram)
        assert sbml.load(text)._digest == sbml.load(plain)._digest
    annotated = CHAIN.replace('id="small">', 'id="small"><notes>\n\n<p/></notes><annotation/>')
    with pytest.raises(sbml.SBMLError, match=f"Line {annotated[: annotated.index('<kineticLaw')].count(chr(10)) + 1}:"):
        sbml.load(annotated.replace("<ci> k1 </ci>", "<ci> k9 </ci>"))


RULED = text_of(parameters={"x": 1, "k": 2}, rules=["x' = k * 3"])
FAULTS = {
    "an operator that SBML lacks": ("<times/>", "<sum/>"),
    "a number that is none": ("> 3 <", ">abc<"),
    "an integer that is too large": ("> 3 <", ">6000000000<"),
    "a misspelt rule": ("rateRule", "rateRul"),
}


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_a_submodel_is_refused_as_it_would_be_alone(fault, tmp_path):
    whole, messages = written(tmp_path, {"whole.xml": composed("part.xml"), "part.xml": RULED.replace(*fault)}), []
    for path in (tmp_path / "part.xml", whole):
        with pytest.raises(sbml.SBMLError, match=r"part.xml, line \d+") as caught:
            sbml.load(path)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_the_submodel_that_is_named_is_the_one_that_is_read(tmp_path, monkeypatch):
    monkeypatch.chdir(written(tmp_path, {"cwd/parts/sub.xml": CHAIN}).parent.parent)
    folder = tmp_path / "run 12:30"
    parts = {"parts/sub.xml": OTHER, "my sub.xml": OTHER, "my%20sub.xml": CHAIN, "a:b/#1.xml": at_level(OTHER, 3, 1)}
    for source in ("file:parts/sub.xml", "my%20sub.xml", (folder / "my sub.xml").as_uri(), "a:b/#1.xml"):
        assert sbml.load(written(folder, {"whole.xml": composed(source), **parts})).parameters["left__k1"] == 7
    written(folder, {"whole.xml": composed("parts/sub.xml")})
    for link in (tmp_path / "link.xml", tmp_path / "cwd" / "link.xml"):
        link.symlink_to(folder / "whole.xml")
        assert sbml.load(link).parameters["left__k1"] == 7


def test_submodels_of_submodels_may_share_their_ids(tmp_path):
    files = {"top.xml": composed("a/middle.xml", "whole"), "a/middle.xml": composed("part.xml"), "a/part.xml": OTHER}
    solution = sbml.load(written(tmp_path, files | {"part.xml": CHAIN})).solve((0, 0.1))
    assert solution.y["left__left__A"] == pytest.approx(6 * np.exp(-0.7), rel=1e-5)
    with pytest.raises(sbml.SBMLError, match="holds no model 'absent'"):
        sbml.load(written(tmp_path, {"top.xml": composed("part.xml", "absent")}))


@pytest.mark.parametrize("level", [(2, 4), (3, 1)])
def test_a_formula_may_be_missing_only_in_the_latest_version(level):
    def without_first_formula(text):
        return text[: text.index("<math")] + text[text.index("</math>") + len("</math>") :]

    event = text_of(parameters={"x": 1}, events=[{"when": "time > 1", "then": {"x": "2"}}])
    for name, text in {"rateRule": RULED, "initialAssignment": CHAIN, "trigger": event}.items():
        with pytest.raises(sbml.SBMLError, match=rf"line \d+: the <{name}> has no <math>"):
            sbml.load(without_first_formula(at_level(text, *level)))
    assert sbml.load(without_first_formula(RULED)).parameters == {"cell": 1, "x": 1, "k": 2}


@pytest.mark.parametrize("tag", ["reaction", "initialAssignment", "species", "speciesReference", "kineticLaw"])
def test_a_misspelt_element_is_not_dropped(tag):
    with pytest.raises(sbml.SBMLError, match=r"line \d+"):
        sbml.load(re.sub(rf"(</?){tag}\b", rf"\1{tag}x", CHAIN))


def test_a_species_that_replaces_a_whole_submodel_is_refused_without_a_crash():
    space = "http://www.sbml.org/sbml/level3/version1"
    cell = '<listOfCompartments><compartment id="C" size="1" constant="true">{}</compartment></listOfCompartments>'
    species = (
        '<listOfSpecies><species id="S" compartment="C" initialAmount="1" hasOnlySubstanceUnits="true" '
        'boundaryCondition="false" constant="false">{}</species></listOfSpecies>'
    )
    replaces = (
        '<comp:listOfReplacedElements><comp:replacedElement comp:idRef="inner" comp:submodelRef="outer">{}'
        "</comp:replacedElement></comp:listOfReplacedElements>"
    )
    holds = '<comp:listOfSubmodels><comp:submodel comp:id="{}" comp:modelRef="{}"/></comp:listOfSubmodels>'
    own_cell = cell.format(replaces.format('<comp:sBaseRef comp:idRef="C"/>'))
    text = f"""<sbml xmlns="{space}/core" xmlns:comp="{space}/comp/version1" level="3" version="1" comp:required="true">
    <model id="main">{own_cell}{species.format(replaces.format(""))}{holds.format("outer", "two")}</model>
    <comp:listOfModelDefinitions>
    <comp:modelDefinition id="one">{cell.format("")}{species.format("")}</comp:modelDefinition>
    <comp:modelDefinition id="two">{holds.format("inner", "one")}</comp:modelDefinition>
    </comp:listOfModelDefinitions></sbml>"""
    with pytest.raises(sbml.SBMLError, match="refers to a part that exists"):
        sbml.load(text)


@pytest.mark.parametrize("old, new", [('version="2"', 'version="-1"'), ("version2/core", "version9/core")])
def test_an_unknown_version_is_refused_without_a_crash(old, new):
    with pytest.raises(sbml.SBMLError, match="not those of a version of SBML"):
        sbml.load(CHAIN.replace(old, new))
