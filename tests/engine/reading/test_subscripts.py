import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from odesweep import InputError, Model
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import parse
from odesweep.kernels.symbolic import graph

N, C = np.array([2.0, 3.0, 5.0]), np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 10]])
E = np.arange(6.0).reshape(3, 2) + 11
DIMENSIONS = {"age": ["child", "adult", "65+"], "stage": 2}


def model(definitions, **parameters):
    return Model(
        dimensions=DIMENSIONS,
        parameters={"N[age]": N, "C[age, age]": C, "E[age, stage]": E, "k": 0.5} | parameters,
        states={"x": 1},
        definitions=definitions,
        equations={"x": "-x"},
    )


def defined(key, text, others=None, **parameters):
    system = model({key: text} | (others or {}), **parameters).system
    nodes = [system.names[name] for name in system.names.members(key.partition("[")[0])]
    return np.array(graph.evaluate(nodes, graph.point(system.defaults)))


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("y[age]", "sum(C[age, b] * k / N[b] for b in age)", C @ (0.5 / N)),
        ("y[age]", "sum(-N[age] * C[b, age] * N[b] for b in age)", -N * (N @ C)),
        ("y[age]", "sum(C[age, b] * N[b] - C[b, age] * N[age] for b in age)", C @ N - C.sum(0) * N),
        ("y[age]", "sum(E[age, stage] for stage in stage)", E.sum(1)),
        ("y[age]", "sum(N[b] for b in age if b < age)", [0, 2, 5]),
        ("y[age]", "sum(k for b in age)", [1.5] * 3),
        ("y[age]", "N[age - 1] + 10 * N[age + 1]", [30, 52, 3]),
        ("y[age]", "N[mod(age, size(age)) + 1]", [3, 5, 2]),
        ("y[age]", "(age > 1) / N[age - 1]", [0, 1 / 2, 1 / 3]),
        ("y[age]", "where(age == 1, 7, log(N[age - 1]))", [7, np.log(2), np.log(3)]),
        ("y[age]", "age + 10 * (age == 'adult') + 100 * (last == age)", [1, 12, 103]),
        ("y[age]", "N[age] + y[age + 1]", [10, 8, 5]),
        ("y[age]", "(age == 65+) + 2 * (age == child)", [2, 0, 1]),
        ("y[age]", "N[age] / sum(N)", N / 10),
        ("y[a in age, b in age]", "C[b, a] * (a != b)", C.T * (1 - np.eye(3))),
        ("y[stage, age]", "E[age, stage] ^ stage", (E ** [1, 2]).T),
        ("y", "N[2] + 10 * N['65+'] + 100 * N[child] + 1000 * N[last - 1] + N[65+]", 3258),
        ("y", "sum(E[a, s] * N[a] for a in age for s in stage)", N @ E.sum(1)),
        ("y", "sum(N * N + 1) + max(C) - min(N[b] for b in age if b > 1)", 41 + 10 - 3),
        ("y", "sum(N[b] for b in age if N[b] > 2.5)", 8),
        ("y", "sum(N / sum(N))", 1),
        ("y", "sum(C[b, b] for b in age)", 16),
    ],
)
def test_formulas_agree_with_numpy(key, text, expected):
    np.testing.assert_allclose(defined(key, text), np.ravel(expected), rtol=1e-14)


def test_a_definition_of_numbers_maps_one_dimension_to_another():
    assert defined("y[age]", "E[age, of[age]]", {"of[age]": [2, 1, 2]}).tolist() == [12, 13, 16]


def test_a_label_may_be_the_name_of_what_it_helps_to_define():
    assert defined("child", "2 * N[child]") == [4]


def test_declared_names_win():
    assert defined("y", "sum + size * last + sum(N)", sum=1, size=2, last=3) == [17]


def test_a_key_for_some_elements_overrides_the_one_for_all():
    others = {"y[age, 2]": "-N[age]", "y[adult, 2]": 0}
    assert defined("y[age, stage]", "stage", others).tolist() == [1, -2, 1, 0, 1, -5]


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("y", "N[age]", "the index age is free"),
        ("y[age]", "E[age, stage]", "the index stage is free"),
        ("y[age]", "C[age, b]", "for b in age"),
        ("y[age]", "N", r"Write N\[age\] for each element, or sum\(N\)"),
        ("y[age, stage]", "E[stage, age]", "stage runs over stage, where E has age"),
        ("y[stage]", "N[stage + 1]", "stage runs over stage, where N has age"),
        ("y", "sum(N[s] for s in stage)", "s runs over stage"),
        ("y", "N[4]", "age has no position 4"),
        ("y", "N[0]", "from 1 to 3"),
        ("y[age]", "N[age / 2]", "no position 0.5"),
        ("y", "N['adlt']", "Did you mean 'adult'"),
        ("y[age]", "age == 'old'", "age has no label 'old'"),
        ("y", "N[k]", "cannot depend on a parameter"),
        ("y", "C[1]", "wrong number of subscripts"),
        ("y", "N[1, 1]", "wrong number of subscripts"),
        ("y", "k[1]", "k has no dimensions"),
        ("y[age]", "sum(C[age, :])", "subscript for age is missing"),
        ("y[age]", "sum(N[age])", "runs over no dimension"),
        ("y", "sum(N * E)", "other dimensions"),
        ("y", "sum(N[b] for b in ages)", "Did you mean 'age'"),
        ("y", "sum(k * N[k] for k in age)", "both an index and a name"),
        ("y[age, age]", "N[age]", "two indices over age"),
        ("y[age]", "1 / N[age - 1]", r"division by zero, for y\[child\]"),
        ("y[age]", "y[4 - age]", r"a circular definition: y\[child\] needs y\[65\+\]"),
        ("y[ages]", "1", "'ages' is not a dimension"),
        ("y[adult]", "1", "Declare all of y too"),
        ("age", "1", "also a dimension"),
        ("y", "N[1", "never closed"),
    ],
)
def test_mistakes_are_named(key, text, message):
    with pytest.raises(InputError, match=message):
        model({key: text})


def test_a_number_that_is_another_label_gets_a_warning():
    sections = {"dimensions": {"age": [0, 1, 5]}, "states": {"x[age]": 1}}
    assert "is a position along age" in Model(**sections, equations={"x[age]": "x[1]"}).system.doubts[0]
    assert not Model(**sections, equations={"x[age]": "x['1']"}).system.doubts


def test_too_much_work_is_refused_before_it_is_done():
    sections = {"dimensions": {"patch": 50_000}, "states": {"x[patch]": 1}}
    with pytest.raises(InputError, match="2,500,000,000 terms"):
        Model(**sections, equations={"x[patch]": "sum(x[b] / (1 + abs(patch - b)) for b in patch)"})
    with pytest.raises(InputError, match="150,000 states, and the limit is 100,000"):
        Model(dimensions={"patch": 50_000, "age": 3}, states={"x[patch, age]": 1}, equations={"x": "-x"})


PIECES = "N C E k x age stage b last size sum max min where exp for in if 'adult' 'x' child 65+ 0 1 2 7 0.5 t".split()  # noqa: SIM905
PIECES += [*"[[]](()),,+-*/^<:'", "==", "N[", "sum(", " for b in age)", "C[age, b]", "[age - 1]", "1e999", "∞"]
VALID = [
    "sum(C[age, b] * N[b] for b in age if b > 1)",
    "where(age == 'adult', E[age, last], max(N))",
    "N[age - 1] / size(age)",
]


@st.composite
def mutated(draw):
    text = draw(st.sampled_from(VALID))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(st.sampled_from(["", *PIECES])) + text[at + draw(st.integers(0, 4)) :]
    return text


@settings(max_examples=600)
@given(st.one_of(st.lists(st.sampled_from(PIECES), max_size=12).map(" ".join), mutated()))
def test_any_text_gives_a_result_or_an_error_with_its_place(text):
    for key in "y[age]", f"y[{text}]":
        try:
            assert model({key: text}).system.definitions
        except InputError as error:
            assert "at definitions" in str(error)
            assert str(error).count("\n") >= 1


@pytest.mark.parametrize("opening", ["N[", "sum(N * ", "(", "-", "where(N[1], 1, "])
def test_deep_nesting_is_refused(opening):
    with pytest.raises(InputError, match="nested too deeply"):
        parse(opening * 500, model({}).system.names, Place("test"))
