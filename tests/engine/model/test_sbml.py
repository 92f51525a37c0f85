"""SBML against closed forms, what is refused, and a spread of the SBML Test Suite where it is at hand."""

import math
import sys

import conformance
import libsbml
import numpy as np
import pytest
from helpers import ROOT, invoke
from hypothesis import given
from hypothesis import strategies as st

from odesweep import InputError, ResultWarning, gradient, load_model, r0, run_study, simulate

DATA = ROOT.parent / "shared/data"
TIMES = np.linspace(0, 2, 5)


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def ruled(kind, name, formula):
    return f'<{kind} {"symbol" if kind == "initialAssignment" else "variable"}="{name}">{mathml(formula)}</{kind}>'


def parameter(name, value=None):
    return f'<parameter id="{name}" constant="false" ' + ("/>" if value is None else f'value="{value}"/>')


def species(name, initial='initialAmount="6"', amount="false", boundary="false"):
    flags = f'hasOnlySubstanceUnits="{amount}" boundaryCondition="{boundary}" constant="false"'
    return f'<species id="{name}" compartment="cell" {initial} {flags}/>'


def reaction(law, source="A", target="B", name="flow", local="", more=""):
    ends = [
        f'<speciesReference species="{x}" stoichiometry="{n}" constant="true"/>' for x, n in ((source, 1), (target, 2))
    ]
    return (
        f'<reaction id="{name}" reversible="false" {more}><listOfReactants>{ends[0]}</listOfReactants>'
        f"<listOfProducts>{ends[1]}</listOfProducts><kineticLaw>{mathml(law)}"
        f"<listOfLocalParameters>{local}</listOfLocalParameters></kineticLaw></reaction>"
    )


def sbml(folder, head="", version=2, **lists):
    lists = {"Compartments": '<compartment id="cell" size="2" spatialDimensions="3" constant="false"/>'} | lists
    body = "\n".join(f"<listOf{name}>{text}</listOf{name}>" for name, text in lists.items())
    space = f'xmlns="http://www.sbml.org/sbml/level3/version{version}/core" level="3" version="{version}"'
    (path := folder / "model.xml").write_text(f"<sbml {space} {head}>\n<model>\n{body}\n</model></sbml>", "utf-8")
    return path


def decay(folder, law="k * A * cell", **changes):
    lists = {"Species": species("A") + species("B"), "Parameters": parameter("k", 0.5), "Reactions": reaction(law)}
    return sbml(folder, **(lists | changes))


def test_a_growing_compartment_dilutes_and_keeps_amounts(tmp_path):
    path = decay(
        tmp_path,
        Species=species("A") + species("B", amount="true") + species("C", 'initialConcentration="4"', boundary="true"),
        Parameters=parameter("k", 0.5) + parameter("first") + parameter("slope"),
        InitialAssignments=ruled("initialAssignment", "first", "10 * A"),
        Rules=ruled("rateRule", "cell", "3") + ruled("assignmentRule", "slope", "rateOf(A)"),
    )
    k, size = np.array([[0.5], [1.5]]), 2 + 3 * TIMES
    run, left = simulate(load_model(path), {"k": k[:, 0]}, TIMES, rtol=1e-10), 6 * np.exp(-k * TIMES)
    expected = {"A": left / size, "B": 18 - 2 * left, "C": 8 / size, "first": 30, "flow": k * left, "cell": size}
    for name, values in (expected | {"slope": -left / size * (k + 3 / size)}).items():
        np.testing.assert_allclose(run[name], np.broadcast_to(values, (2, 5)), rtol=1e-8, err_msg=name)


def test_local_parameters_shadow_and_reserved_names_are_moved(tmp_path):
    law = reaction("k * t * A * cell", local='<localParameter id="k" value="3"/>')
    names = parameter("k", 100) + parameter("t", 0.5) + parameter("flow_k", 7) + parameter("exp", 1)
    model = load_model(decay(tmp_path, Parameters=names, Reactions=law))
    assert model.parameters == {"cell": 2, "k": 100, "t_": 0.5, "flow_k": 7, "exp": 1, "flow_k_2": 3}
    run = simulate(model, {"t": 0.25, "A": 1}, TIMES, rtol=1e-10)
    np.testing.assert_allclose(run["A"][0], np.exp(-0.75 * TIMES), rtol=1e-8)
    assert run["t"][0, -1] == 0.25


def test_a_converted_model_is_the_same_and_takes_an_infection(tmp_path):
    flows = reaction("k * A * B * cell") + reaction("B * cell", "B", "C", "loss")
    compartment = """<compartment id="cell" name='a "cell" \\ β' size="2" constant="true"/>"""
    path = decay(tmp_path, Compartments=compartment, Species="".join(map(species, "ABC")), Reactions=flows)
    assert invoke("convert", path).exit_code == 0
    runs = [simulate(load_model(each), times=TIMES)["B"] for each in (path, path.with_suffix(".toml"))]
    np.testing.assert_array_equal(*runs)
    with path.with_suffix(".toml").open("a") as file:
        file.write('[infection]\ncompartments = ["B"]\nnew = { B = "2 * flow / cell" }\n')
    assert "--overwrite" in invoke("convert", path).output
    assert r0(load_model(path.with_suffix(".toml")), {"B": 0})[0] == pytest.approx(2 * 0.5 * 3)


def test_a_study_stores_the_model_and_needs_the_file_no_more(tmp_path, no_figures):
    study = {"time": {"end": 2}, "vary": {"k": {"spread": 0.5}}, "design": {"draws": 20}, "outputs": {"y": "final(A)"}}
    run_study(study | {"model": str(path := decay(tmp_path))}, tmp_path / "out")
    path.unlink()
    assert invoke("run", tmp_path / "out", "--out", tmp_path / "again").exit_code == 0
    assert len({(tmp_path / name / "outputs.csv").read_text() for name in ("out", "again")}) == 1


def test_long_and_deep_formulas(tmp_path):
    steps = ", ".join(f"{i}, time < {(i + 1) / 256}" for i in range(300))
    rules = ruled("assignmentRule", "step", f"piecewise({steps})") + ruled("rateRule", "x", " + ".join(["time"] * 1500))
    path = sbml(tmp_path, Parameters=parameter("step") + parameter("x", 0), Rules=rules)
    run = simulate(load_model(path), times=TIMES)
    np.testing.assert_array_equal(run["step"][0], [0, 128, 256, np.nan, np.nan])
    np.testing.assert_allclose(run["x"][0], 750 * TIMES**2)


LEAVES = st.sampled_from(["a", "b", "2", "(-3)", "0.5"])
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "(-({}))", "(({})^2)", "({} < {})", "(2^({}))"]
FORMULAS = st.recursive(LEAVES, lambda part: st.builds(str.format, st.sampled_from(FORMS), part, part), max_leaves=8)


@given(FORMULAS)
def test_brackets_survive(tmp_path_factory, formula):
    try:
        expected = eval(formula.replace("^", "**"), {"a": 1.25, "b": -0.75})
    except ArithmeticError:
        return
    names = parameter("a", 1.25) + parameter("b", -0.75) + parameter("y")
    path = sbml(tmp_path_factory.mktemp("sbml"), Parameters=names, Rules=ruled("assignmentRule", "y", formula))
    assert simulate(load_model(path), times=[0])["y"][0, 0] == pytest.approx(float(expected), rel=1e-13)


def test_mathml_functions_and_their_slopes(tmp_path):
    functions = {"arcsec(1 + k)": math.acos(2 / 3), "arccoth(1 + k)": math.atanh(2 / 3), "csch(k)": 1 / math.sinh(0.5)}
    functions |= {"rem(-7, 4 * k)": -1, "quotient(-7, 4 * k)": -3, "log(4, 1 / k)": 0.5, "root(3, 16 * k)": 2}
    functions |= {"factorial(ceil(9 * k))": 120, "xor(k, k > 0, true)": 1, "implies(k, 0)": 0, "1 < 4 * k < 3": 1}
    names = [f"y{i}" for i in range(len(functions))]
    rules = "".join(map(ruled, ["rateRule"] * len(names), names, functions))
    model = load_model(
        sbml(tmp_path, Parameters=parameter("k", 0.5) + "".join(parameter(x, 0) for x in names), Rules=rules)
    )
    run = simulate(model, times=[1])
    assert [run[name][0, 0] for name in names] == pytest.approx(list(functions.values()), rel=1e-12)
    assert gradient(model, "final(y1)", end=1)["k"][0] == pytest.approx(1 / (1 - 1.5**2))


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
ARRAYS = COMP.replace("comp", "arrays")
BODIES = ["lambda(x, x)", *(f"lambda(x, f{i}(f{i}(x)))" for i in range(39))]
DOUBLING = "".join(f'<functionDefinition id="f{i}">{mathml(x)}</functionDefinition>' for i, x in enumerate(BODIES))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"Rules": f"<algebraicRule>{mathml('k - 1')}</algebraicRule>"}, "an algebraic rule"),
        ({"Reactions": reaction("k", more='fast="true"'), "version": 1}, r"a fast reaction \(flow\)"),
        ({"law": "delay(A, 1)"}, "a delay"),
        ({"head": ARRAYS, "Parameters": "<arrays:index/>"}, "line 5: the model requires the package arrays"),
        ({"law": "kk * A"}, "kk"),
        ({"Parameters": parameter("k")}, "k has no value"),
        ({"Species": species("A", "") + species("B")}, "A has no value"),
        ({"Reactions": '<reaction id="flux" reversible="true"/>'}, "flux has no kinetic law"),
        # A harmless fault must not hide this one.
        ({"Rules": ruled("rateRule", "A", "1"), "Parameters": parameter("k", '1" units="none')}, "rule 20610"),
        ({"Species": species("A", 'initialAmount="1" conversionFactor="no"') + species("B")}, "rule 20617"),
        ({"Rules": ruled("assignmentRule", "k", "flow")}, "circular"),
        ({"Parameters": "".join(parameter(x, 1) for x in ("k", "t", "t_"))}, "same name"),
        ({"Parameters": "<parameter"}, "line 5: not valid XML"),
        ({"Rules": "<a>" * 300 + "</a>" * 300}, "nested too deeply"),
        ({"FunctionDefinitions": DOUBLING, "law": "f39(A)"}, "limit of 300,000 terms"),
    ],
)
def test_refusals(tmp_path, changes, words):
    with pytest.raises(InputError, match=f"(?s)model.xml.*{words}"):
        load_model(decay(tmp_path, **changes))


@pytest.mark.parametrize(
    ("text", "words"),
    [("<html/>", "not SBML"), ('<sbml level="1"/>', "Level 1"), ('<!DOCTYPE a [<!ENTITY b "c">]><sbml/>', "DOCTYPE")],
)
def test_other_xml(tmp_path, text, words):
    (tmp_path / "a.xml").write_text(text)
    done = invoke("check", tmp_path / "a.xml")
    assert (done.exit_code, words in done.output) == (2, True)


def test_what_is_assumed_or_unchecked_is_said(tmp_path):
    with pytest.warns(ResultWarning, match="cell has no size"):
        load_model(decay(tmp_path, Compartments='<compartment id="cell" constant="true"/>'))
    with pytest.warns(ResultWarning, match="constraint is not checked"):
        model = load_model(decay(tmp_path, Constraints=f"<constraint>{mathml('A > 2')}</constraint>"))
    assert list(simulate(model, times=TIMES)["constraint"][0]) == [1, 1, 0, 0, 0]


def test_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "odesweep.engine.model.sbml.sections", None)
    with pytest.raises(InputError, match="pip install python-libsbml"):
        load_model(decay(tmp_path))


def test_conformance_tells_right_from_wrong(tmp_path):
    settings = (
        "start: 0\nduration: 2\nsteps: 1\nvariables: A\nabsolute: 1e-7\nrelative: 1e-4\namount: A\nconcentration:"
    )
    files = {"settings.txt": settings.encode(), "sbml-l3v2.xml": decay(tmp_path).read_bytes()}
    for factor, verdict in (1, "passed"), (1.0002, "wrong"):
        results = f"time,A\n0,6\n2,{6 * factor / math.e}".encode()
        assert conformance.outcome(files | {"results.csv": results})[0] == verdict


@pytest.mark.skipif(not DATA.exists(), reason="the SBML Test Suite is not part of this project")
@pytest.mark.slow
@pytest.mark.parametrize(("kind", "every"), [("ode", 16), ("event", 7)])
def test_a_spread_of_the_test_suite(kind, every):
    cases = list(conformance.read_cases(DATA / f"sbml-test-suite-{kind}-cases.tar.gz").items())[::every]
    assert len(cases) >= 40
    assert {number: why for number, files in cases if (why := conformance.outcome(files)[1])} == {}


def test_a_guarded_division_by_a_written_zero(tmp_path):
    guarded = f'<functionDefinition id="f">{mathml("lambda(s, ki, piecewise(s / ki, ki > 0, s))")}</functionDefinition>'
    model = load_model(decay(tmp_path, "k * f(A, 0) * cell", FunctionDefinitions=guarded))
    assert simulate(model, times=[2])["A"][0, 0] == pytest.approx(3 / math.e)


def test_a_point_with_a_size_holds_concentrations(tmp_path):
    point = '<compartment id="cell" size="2" spatialDimensions="0" constant="true"/>'
    assert simulate(load_model(decay(tmp_path, Compartments=point)), times=[0])["A"][0, 0] == 3


def event(name, trigger, changes, delay="", priority="", early="true", initial="true", persistent="true"):
    parts = f'<trigger initialValue="{initial}" persistent="{persistent}">{mathml(trigger)}</trigger>'
    parts += "".join(f"<{tag}>{mathml(x)}</{tag}>" for tag, x in (("delay", delay), ("priority", priority)) if x)
    parts += f"<listOfEventAssignments>{''.join(ruled('eventAssignment', *each) for each in changes.items())}"
    return f'<event id="{name}" useValuesFromTriggerTime="{early}">{parts}</listOfEventAssignments></event>'


@pytest.mark.parametrize(("early", "seen"), [("true", 3 * math.exp(-0.25)), ("false", 3 * math.exp(-0.75))])
def test_an_event_and_its_conversion(tmp_path, early, seen):
    path = decay(tmp_path, Events=event("dose", "time >= 0.5", {"B": "A", "k": "0"}, delay="1", early=early))
    assert invoke("convert", path).exit_code == 0
    for model in load_model(path), load_model(path.with_suffix(".toml")):
        run = simulate(model, times=[1.4, 1.5, 2])
        assert run["B"][0, 1:] == pytest.approx(seen) and list(run["k"][0]) == [0.5, 0, 0]


def test_an_event_that_changes_a_compartment_keeps_its_amounts(tmp_path):
    run = simulate(load_model(decay(tmp_path, "0", Events=event("grow", "time > 1", {"cell": "4"}))), times=[0, 2])
    assert list(run["A"][0]) == [3, 1.5]


def test_faults_in_what_changes_no_result_are_passed_over(tmp_path):
    layout = COMP.replace("comp", "layout").replace("true", "false")
    broken = "<layout:listOfLayouts><layout:nonsense/></layout:listOfLayouts><annotation><a/><a/></annotation>"
    path = decay(tmp_path, head=f"{layout} {ARRAYS} {COMP}", Rules=broken)
    assert simulate(load_model(path), times=[2])["A"][0, 0] == pytest.approx(3 / math.e)


def composed(folder, reference, source):
    outside = f'<comp:externalModelDefinition comp:id="part" comp:source="{source}"/>'
    inside = f'<comp:listOfSubmodels><comp:submodel comp:id="one" comp:modelRef="{reference}"/></comp:listOfSubmodels>'
    space = 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"'
    (path := folder / "whole.xml").write_text(
        f'<sbml {space} {COMP}><model id="whole">{inside}</model>'
        f"<comp:listOfExternalModelDefinitions>{outside}</comp:listOfExternalModelDefinitions></sbml>"
    )
    return path


def test_submodels_are_flattened(tmp_path):
    model = load_model(composed(tmp_path, "part", decay(tmp_path).name))
    assert simulate(model, {"one__k": 1}, times=[1])["one__A"][0, 0] == pytest.approx(3 / math.e)


@pytest.mark.parametrize(
    ("reference", "source", "words"),
    [
        ("part", "absent.xml", "is not found"),
        ("part", "urn:miriam:biomodels.db:BIOMD0000000001", "Nothing is downloaded"),
        ("part", "whole.xml", "contains itself"),
        ("other", "model.xml", "other"),
    ],
)
def test_submodels_that_cannot_be_had(tmp_path, reference, source, words):
    decay(tmp_path)
    with pytest.raises(InputError, match=f"(?s)whole.xml.*{words}"):
        load_model(composed(tmp_path, reference, source))
