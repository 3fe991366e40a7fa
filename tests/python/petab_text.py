"""A small PEtab problem in either format, whose tables and model a test can replace."""

import libsbml
import pytest
import yaml

import odevar as ov

PARAMETERS = {"k": 0.5, "a0": 4.0, "source": 0.0, "t": 7.0}
FORMAT_1 = {
    "parameter": "parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
    "k log10 0.01 10 0.25 1",
    "observable": "observableId observableFormula noiseFormula\ny A 1",
    "condition": "conditionId\nc",
    "measurement": "observableId simulationConditionId time measurement\ny c 2 3",
}
FORMAT_2 = {
    "parameter": "parameterId lowerBound upperBound nominalValue estimate\np 0 10 3 true",
    "observable": "observableId observableFormula noiseFormula\ny A 1",
    "measurement": "observableId experimentId time measurement\ny - 2 3",
}


def sbml():
    """A' = source - k A from A = a0, and `twice`, which is set to 2 k at the start."""
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    cell, species = model.createCompartment(), model.createSpecies()
    cell.setId("cell"), cell.setSize(2), cell.setConstant(True)
    species.setId("A"), species.setCompartment("cell"), species.initDefaults()
    species.unsetUnits()
    for name, value in (PARAMETERS | {"twice": 0}).items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(True)
    for name, formula in {"A": "a0", "twice": "2 * k"}.items():
        assignment = model.createInitialAssignment()
        assignment.setSymbol(name), assignment.setMath(libsbml.parseL3Formula(formula))
    reaction = model.createReaction()
    reaction.setId("net"), reaction.setReversible(True)
    reactant = reaction.createReactant()
    reactant.setSpecies("A"), reactant.setStoichiometry(1), reactant.setConstant(True)
    law = reaction.createKineticLaw()
    law.setMath(libsbml.parseL3Formula("cell * (boost * k * A - source)"))
    local = law.createLocalParameter()
    local.setId("boost"), local.setValue(1)
    return libsbml.writeSBMLToString(document)


def written(folder, version=1, model=None, **tables):
    """Cells are divided by spaces here, and - is an empty one."""
    (folder / "model.xml").write_text(model or sbml())
    files = {}
    for kind, text in ((FORMAT_1 if version == 1 else FORMAT_2) | tables).items():
        rows = (["" if c == "-" else c for c in line.split(" ")] for line in text.split("\n"))
        (folder / f"{kind}.tsv").write_text("\n".join(map("\t".join, rows)))
        files[f"{kind}_files"] = [f"{kind}.tsv"]
    if version == 1:
        top = {"parameter_file": files.pop("parameter_files")}
        top["problems"] = [files | {"sbml_files": ["model.xml"]}]
    else:
        top = files | {"model_files": {"m": {"language": "sbml", "location": "model.xml"}}}
    (path := folder / "p.yaml").write_text(yaml.dump(top | {"format_version": version}))
    return path


def simulated(path):
    problem = ov.read_petab(path)
    return pytest.approx(ov.simulation_table(problem, problem.nominal)["simulation"].tolist())


def llh(problem):
    return pytest.approx(ov.log_likelihood(problem, problem.nominal)[0])
