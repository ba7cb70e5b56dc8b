import sys

import libsbml
import numpy as np
import pytest
import sympy as sp

import symobs
from tests.support import ROOT, same

TIMES = np.linspace(0, 1, 5)
MODELS = ROOT / "tests" / "interop" / "models"


def _set(item, **attributes):
    for name, value in attributes.items():
        given = libsbml.parseL3Formula(value) if name == "Math" else value
        assert getattr(item, f"set{name}")(given) == libsbml.LIBSBML_OPERATION_SUCCESS
    return item


class Cell:
    """In a volume V = 2, the reaction r turns A into 2 B."""

    def __init__(self, law="V * k * A", level=(3, 1)):
        self.document = libsbml.SBMLDocument(*level)
        self.model = _set(self.document.createModel(), Id="cell")
        self.volume = _set(self.model.createCompartment(), Id="V", Size=2, Constant=False)
        self.parameter("k", 0.5)
        self.a, self.b = self.species("A", InitialConcentration=3), self.species("B", InitialAmount=1)
        self.reaction = _set(self.model.createReaction(), Id="r", Reversible=False)
        self.reaction.setFast(False)
        _set(self.reaction.createReactant(), Species="A", Stoichiometry=1).setConstant(True)
        self.product = _set(self.reaction.createProduct(), Species="B", Stoichiometry=2)
        self.product.setConstant(False)
        self.law = _set(self.reaction.createKineticLaw(), Math=law)

    def species(self, name, **attributes):
        usual = {"Compartment": "V", "HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        return _set(self.model.createSpecies(), Id=name, **usual | attributes)

    def parameter(self, name, value=None):
        _set(self.model.createParameter(), Id=name, Constant=False, **({} if value is None else {"Value": value}))

    def rule(self, kind, name, formula):
        _set(getattr(self.model, f"create{kind}Rule")(), Variable=name, Math=formula)

    def assign(self, name, formula):
        _set(self.model.createInitialAssignment(), Symbol=name, Math=formula)


@pytest.fixture
def read(tmp_path):
    def imported(cell, outputs="A, B", **options):
        (tmp_path / "cell.xml").write_text(libsbml.writeSBMLToString(cell.document), encoding="utf-8")
        return symobs.from_sbml(tmp_path / "cell.xml", outputs, **options)

    return imported


def _assert_runs_as(system, *outputs):
    assert symobs.simulate(system, times=TIMES).y == pytest.approx(np.array(outputs), rel=1e-6)


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_a_reaction_follows_its_closed_form(read, level):
    system = read(Cell(level=level), {"substrate": "A", "total": "V*(2*A + B)", "flux": sp.Symbol("r")})
    assert same(system.f, ["-k*A", "2*k*A"])
    assert symobs.parse(str(system)) == system
    _assert_runs_as(system, 3 * np.exp(-TIMES / 2), 13 + 0 * TIMES, 3 * np.exp(-TIMES / 2))


def test_amounts_and_other_compartments(read):
    cell = Cell("k * A")
    _set(cell.a, HasOnlySubstanceUnits=True)
    _set(cell.model.createCompartment(), Id="W", Size=5, Constant=True)
    _set(cell.b, Compartment="W")
    _assert_runs_as(read(cell), 6 * np.exp(-TIMES / 2), (13 - 12 * np.exp(-TIMES / 2)) / 5)


@pytest.mark.parametrize(("kind", "formula"), [("Rate", "V"), ("Assignment", "2 * exp(time)")])
def test_a_growing_compartment_dilutes(read, kind, formula):
    cell = Cell()
    cell.rule(kind, "V", formula)
    cell.species("C", InitialAmount=4, BoundaryCondition=True, Constant=True)
    amount, volume = 6 * np.exp(-TIMES / 2), 2 * np.exp(TIMES)
    _assert_runs_as(read(cell, ["A", "B", "C"]), amount / volume, (13 - 2 * amount) / volume, 4 / volume)


def test_a_boundary_species_is_a_parameter_or_an_input(read):
    cell = Cell()
    _set(cell.a, BoundaryCondition=True)
    fixed, driven, a = read(cell, "B"), read(cell, "B", inputs="A"), sp.Symbol("A")
    assert (fixed.values[a], driven.inputs, driven.signals[a]) == (3, (a,), 3)
    _assert_runs_as(driven, 0.5 + 3 * TIMES)


def test_local_parameters_functions_rules_and_initial_assignments(read):
    cell = Cell("saturating(A, k) * gate")
    _set(cell.law.createLocalParameter(), Id="k", Value=7)
    _set(cell.model.createFunctionDefinition(), Id="saturating", Math="lambda(k, A, k / (A + k))")
    for name in ("gate", "twice", "t"):
        cell.parameter(name)
    cell.rule("Assignment", "gate", "twice * t")
    cell.rule("Rate", "t", "time")
    cell.assign("twice", "2 * k + A")
    cell.assign("B", "twice + time + A")
    system = read(cell, "t")
    assert same(system.f, ["-twice*t_2*A/(r_k + A)/V", "2*twice*t_2*A/(r_k + A)/V", "t"])
    assert same([*system.h, *system.initial.values()], ["t_2", "3", "twice + 3", "t_0"])
    assert {str(p): str(value) for p, value in system.values.items()} == {
        "V": "2",
        "k": "1/2",
        "r_k": "7",
        "twice": "2*k + 3",
    }


def test_stoichiometry_by_formula_and_conversion_factors(read):
    old, new = Cell(level=(2, 4)), Cell()
    _set(old.product.createStoichiometryMath(), Math="3 * k")
    _set(new.product, Id="n")
    new.assign("n", "3")
    _set(new.b, ConversionFactor="k")
    for cell in (old, new):
        _assert_runs_as(read(cell, "B"), 0.5 + 4.5 * (1 - np.exp(-TIMES / 2)))


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("log10(A) + log(3, A) + ln(A)", "log(A, 10) + log(A, 3) + log(A)"),
        ("sqrt(A) - root(3, A) + A^-2", "sqrt(A) - A**(1/3) + A**-2"),
        ("1.1e-7 * pi + exponentiale", "11*pi/10**8 + exp(1)"),
        ("sec(A) + arccot(A) + arcsinh(A) + max(A, k)", "1/cos(A) + atan(1/A) + asinh(A) + Max(A, k)"),
    ],
)
def test_formulas(read, formula, truth):
    assert same(read(Cell(formula, (3, 2)), "r").h, [truth])


def test_piecewise(read):
    (found,) = read(Cell("piecewise(1, A > 1 && !(A >= 3), k, A == 0 || xor(A < -1, A < -2), 0)", (3, 2)), "r").h
    (a,) = (symbol for symbol in found.free_symbols if symbol.name == "A")
    assert [str(found.subs(a, value)) for value in (-3, -1.5, 0, 1, 2, 3)] == ["0", "k", "k", "0", "1", "0"]


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("piecewise(1, A > 1)", "'piecewise' in the kinetic law of 'r' has no value where"),
        ("delay(A, 1)", "'delay'"),
        ("rateOf(A)", "'rateOf'"),
        ("floor(A)", "'floor'"),
        ("A > 1", "'gt'"),
        ("unknown", "'unknown' .* not defined"),
        ("unknown(A)", "function 'unknown'"),
        ("r", "depends on itself"),
        ("9^(9^(9^9))", "too large"),
        ("A / 0", "no finite"),
        ("INF", "not finite"),
    ],
)
def test_unsupported_formulas_are_named(read, law, words):
    with pytest.raises(symobs.ModelError, match=words):
        read(Cell(law, (3, 2)))


def _add_event(cell):
    event = _set(cell.model.createEvent(), Id="dose", UseValuesFromTriggerTime=True)
    _set(event.createTrigger(), Math="time > 1", Persistent=True, InitialValue=True)


def _add_submodel(cell):
    cell.document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    cell.document.setPackageRequired("comp", True)
    _set(cell.model.getPlugin("comp").createSubmodel(), Id="part", ModelRef="other")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (_add_event, r"cell\.xml:\d+: The event 'dose'"),
        (_add_submodel, "package 'comp'"),
        (lambda cell: _set(cell.model.createAlgebraicRule(), Math="k - 1"), "algebraic rule"),
        (lambda cell: _set(cell.model.createConstraint(), Math="A > 0"), "constraint"),
        (lambda cell: cell.reaction.setFast(True), "fast reaction 'r'"),
        (lambda cell: cell.reaction.unsetKineticLaw(), "no kinetic law"),
        (lambda cell: cell.product.unsetStoichiometry(), "stoichiometry of 'B'"),
        (lambda cell: cell.rule("Rate", "A", "1"), "boundaryCondition"),
        (lambda cell: cell.rule("Assignment", "V", "A"), "depends on itself"),
        (lambda cell: cell.parameter("A", 1), "defined twice"),
    ],
)
def test_unsupported_constructs_are_named(read, change, words):
    cell = Cell()
    change(cell)
    with pytest.raises(symobs.ModelError, match=words):
        read(cell)


def _edited(folder, name, changes):
    text = (MODELS / f"{name}.xml").read_text(encoding="utf-8")
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    (folder / "edited.xml").write_text(text, encoding="utf-8")
    return folder / "edited.xml"


FOUR = '<math xmlns="http://www.w3.org/1998/Math/MathML"><cn>4</cn></math>'
ASSIGNED = f'<listOfInitialAssignments><initialAssignment symbol="site">{FOUR}</initialAssignment>'
RULED = f'<listOfRules><assignmentRule variable="site">{FOUR}</assignmentRule></listOfRules>'


@pytest.mark.parametrize(
    ("changes", "start", "slope"),
    [
        ({}, 3, 2),
        ({'Units="false"': 'Units="true"'}, 12, 8),
        ({"initialConcentration": "initialAmount"}, 3 / 4, 2),
        ({'size="4"': "", "</listOfSpecies>": f"</listOfSpecies>{ASSIGNED}</listOfInitialAssignments>"}, 3, 2),
        ({'size="4" constant="true"': 'constant="false"', "</listOfSpecies>": f"</listOfSpecies>{RULED}"}, 3, 2),
        ({'size="4"': "", "initialConcentration": "initialAmount"}, 3, 8),
    ],
)
def test_a_compartment_of_no_dimensions_may_have_a_size(tmp_path, changes, start, slope):
    system = symobs.from_sbml(_edited(tmp_path, "zero-dimensional", changes), {"y": "P"})
    _assert_runs_as(system, start + slope * TIMES)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"/comp/": "/distrib/"},
        {"/comp/": "/unheard/"},
        {"<listOfParameters>": "<annotation><comp:submodel/></annotation><listOfParameters>"},
    ],
)
def test_a_required_package_that_is_not_used(tmp_path, changes):
    _assert_runs_as(symobs.from_sbml(_edited(tmp_path, "comp-unused", changes), ["x"]), np.exp(-TIMES))


SUBMODEL = '<comp:listOfSubmodels><comp:submodel comp:id="a" comp:modelRef="b"/></comp:listOfSubmodels></model>'
NORMAL = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/distrib/normal">normal</csymbol><cn>0</cn>'


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"</model>": SUBMODEL}, r"edited\.xml:5: .*package 'comp'.*'listOfSubmodels'"),
        ({"</model>": SUBMODEL.replace("comp:", "c:"), "xmlns:comp": "xmlns:c", "comp:req": "c:req"}, "package 'comp'"),
        ({"/comp/": "/unheard/", 'value="1"': 'value="1" comp:twice="true"'}, "package 'unheard'.*'twice'"),
        ({"/comp/": "/distrib/", "<minus/>": NORMAL}, "normal"),
    ],
)
def test_a_required_package_that_is_used(tmp_path, changes, words):
    with pytest.raises(symobs.ModelError, match=words):
        symobs.from_sbml(_edited(tmp_path, "comp-unused", changes), ["x"])


def test_a_step_in_time_follows_its_closed_form():
    times = np.array([0, 0.5, 1, 1.5, 3])
    run = symobs.simulate(symobs.from_sbml(MODELS / "step-input.xml", ["x"]), times=times)
    assert run.y[0] == pytest.approx(np.exp(-times) + np.maximum(1 - np.exp(1 - times), 0), rel=1e-7)


def test_bad_arguments(read, tmp_path):
    with pytest.raises(symobs.InputError, match="no quantity 'AA'"):
        read(Cell(), "AA")
    with pytest.raises(symobs.InputError, match="'A' cannot be an input"):
        read(Cell(), inputs=["A"])
    with pytest.raises(symobs.InputError, match="depends on an input"):
        read(Cell(), inputs=["V"])
    with pytest.raises(symobs.InputError, match="Cannot read"):
        symobs.from_sbml(tmp_path / "absent.xml", "A")
    for content in (b"", b"x' = -x", b"<html/>", b"\x1f\x8b\x08"):
        (tmp_path / "other.xml").write_bytes(content)
        with pytest.raises(symobs.InputError, match="SBML"):
            symobs.from_sbml(tmp_path / "other.xml", "A")


def test_a_missing_library_gets_the_pip_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(symobs.InputError, match=r'pip install "symobs\[sbml\]"'):
        symobs.from_sbml("cell.xml", "A")


@pytest.mark.parametrize("encoding", ["utf-16", "cp1253"])
def test_a_file_that_an_editor_saved_in_another_encoding(tmp_path, encoding):
    text = """<?xml version="1.0" encoding="{}"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m" name="α">
<listOfParameters><parameter id="x" value="2.5" constant="false"/></listOfParameters>
<listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>x</ci></math></rateRule>
</listOfRules></model></sbml>"""
    for name in ("utf-8", encoding):
        (tmp_path / f"{name}.xml").write_text(text.format(name), encoding=name)
    assert symobs.from_sbml(tmp_path / f"{encoding}.xml", ["x"]) == symobs.from_sbml(tmp_path / "utf-8.xml", ["x"])
