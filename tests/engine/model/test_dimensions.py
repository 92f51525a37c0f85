import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
import xarray
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from odesweep import InputError, Model, ResultWarning, gradient, load_model, r0, simulate

AGES = ["0-4", "5-19", "20+"]
C = np.array([[1.5, 2, 3], [4, 5, 6], [7, 8, 10]])
FRAME = pd.DataFrame(C, AGES, AGES)


def values(written, key="C[age, age]", labels=AGES):
    sections = {"dimensions": {"age": labels, "sex": ["f", "m"]}, "states": {"x": 1}, "equations": {"x": "-x"}}
    model = Model(**sections, parameters={key: written})
    assert pickle.loads(pickle.dumps(model)).parameters == model.parameters
    return list(model.parameters.values())


@pytest.mark.parametrize(
    "written",
    [
        C,
        C.tolist(),
        FRAME.iloc[[2, 0, 1], [1, 0, 2]],
        pd.DataFrame(C),
        FRAME.iloc[[2, 0, 1], [2, 0, 1]].reset_index(drop=True),
        FRAME.iloc[::-1].reset_index(),
        FRAME.stack().reset_index(),
        FRAME.stack().iloc[::-1],
        FRAME.T.to_dict(),
        FRAME.stack().to_dict(),
        {"value": C, "unit": "1/day"},
        scipy.sparse.csr_array(C),
        xarray.DataArray(C, {"to": AGES, "from": AGES})[::-1],
    ],
)
def test_a_matrix_from_python(written):
    assert values(written) == C.ravel().tolist()


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,3\n4,5,6\n7,8,10",
        "1,5;2;3\n4;5;6\n7;8;10",
        "1.5 2 3\n4 5 6\n7 8 10",
        ",20+,0-4,5-19\n5-19,6,4,5\n0-4,3,1.5,2\n20+,10,7,8",
        "Contacts a day\n\nage\t0-4\t5-19\t20+\n0-4\t1.5\t2\t3\n5-19\t4\t5\t6\n20+\t7\t8\t10\nSource: none",
        FRAME.iloc[[2, 0, 1], [2, 0, 1]].to_csv(index=False),
        FRAME.iloc[[2, 0, 1], [2, 0, 1]].to_csv(header=False),
        '"","V1","V2","V3"\n"1",1.5,2,3\n"2",4,5,6\n"3",7,8,10',
        '"0-4" "5-19" "20+"\n"0-4" 1.5 2 3\n"5-19" 4 5 6\n"20+" 7 8 10',
        pd.DataFrame(C).to_csv(),
        FRAME.stack().iloc[::-1].rename_axis(["who", "whom"]).rename("rate").to_csv(),
    ],
)
def test_a_matrix_from_a_file(tmp_path, text):
    (tmp_path / "c.csv").write_text(text)
    assert values({"file": tmp_path / "c.csv"}) == C.ravel().tolist()


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("10\n20\n30", {}),
        ("10,20,30", {}),
        ("people\n10\n20\n30", {}),
        ("20+,30\n0-4,10\n5-19,20", {}),
        ("20+,0-4,5-19\n30,10,20", {}),
        ("group,N,deaths\n20+,30,1\n0-4,10,2\n5-19,20,3", {}),
        ("deaths,people,age\n1,30,20+\n2,10,0-4\n3,20,5-19", {"column": "people"}),
    ],
)
def test_a_vector_from_a_file(tmp_path, text, more):
    (tmp_path / "n.csv").write_text(text)
    assert values({"file": tmp_path / "n.csv", **more}, "N[age]") == [10, 20, 30]


def test_labels_that_are_numbers_and_tables_the_other_way_round(tmp_path):
    book = openpyxl.Workbook()
    for row in [None, 15, 0, 5], ["M", 6, 2, 4], ["F", 5, 1, 3]:
        book.active.append(row)
    book.save(tmp_path / "n.xlsx")
    assert values({"file": tmp_path / "n.xlsx"}, "N[age, sex]", [0, 5, 15]) == [1, 2, 3, 4, 5, 6]
    (tmp_path / "n.csv").write_text("age,N\n15,5\n0,15\n5,0")
    assert values({"file": tmp_path / "n.csv"}, "N[age]", [0, 5, 15]) == [15, 0, 5]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ([1, 2, 3], "a single value in the row"),
        ([[1, 2, 3], [1, 2], [1, 2, 3]], r"2 values in the row \[5-19\], and age has 3 labels"),
        (C[:2], r"shape \(2, 3\).*\n.*3 by 3 values"),
        (FRAME.rename({"20+": "20"}), "Did you mean '20\\+'"),
        (FRAME.iloc[:2], "no value for 20"),
        (C * [1, np.nan, 1], r"at \[0-4,5-19\] is nan"),
        ("1,2,3\n4,5,6", "2 rows"),
        ("1,2\n4,5\n7,8", "2 columns"),
        (",0-4,5-19,20-64\n0-4,1,2,3\n5-19,1,2,3\n20+,1,2,3", "header, column D: age has no label '20-64'"),
        (",0-4,5-19,20+\n0-4,1,2,3\n5-19,1,2,3\nold,1,2,3", "line 4.*no label 'old'"),
        (",a,b,c\na,1,2,3\nb,1,2,3\nc,1,2,3", "no label 'a'"),
        (",0-4,5-19,20+\n0-4,1,2,3\n5-19,1,,3\n20+,1,2,3", "line 3.*the value is missing"),
        (",0-4,5-19,20+\n0-4,1,2,3\n5-19,1,2,3", "no row for 20"),
        ("a,b,C\n0-4,20+,1\n0-4,20+,2", "line 3.*given twice"),
    ],
)
def test_data_that_does_not_fit_is_refused(tmp_path, written, message):
    if isinstance(written, str):
        (tmp_path / "c.csv").write_text(written)
        written = {"file": tmp_path / "c.csv"}
    with pytest.raises(InputError, match=message):
        values(written)


@pytest.mark.parametrize("text", ["age,N\n1,10\n2,20\n3,30", "id,N\n1,10\n3,20\n6,30"])
def test_numbers_that_are_the_wrong_labels_are_not_taken_for_a_count(tmp_path, text):
    (tmp_path / "n.csv").write_text(text)
    with pytest.raises(InputError, match=r"age has no label '[26]'"):
        values({"file": tmp_path / "n.csv"}, "N[age]", [3, 1, 7])


def test_the_names_of_axes_count():
    frame = pd.DataFrame([[1, 3], [2, 4]]).rename_axis(index="sex", columns="age")
    assert values(frame, "N[age, sex]", 2) == [1, 2, 3, 4]
    with pytest.raises(InputError, match="the axis 'sex' is in the position where age is needed"):
        values(xarray.DataArray([1, 2], dims="sex"), "N[age]", 2)


def test_a_pair_that_is_missing_from_a_nearly_whole_matrix_gets_a_warning():
    with pytest.warns(ResultWarning, match=r"no value for \[0-4,5-19\]"):
        assert values(FRAME.stack().drop(("0-4", "5-19")))[1] == 0


def test_an_error_names_the_line(tmp_path):
    text = '[dimensions]\nage = 2\n[states]\n"x[age]" = 1\n[equations]\n"x[age]" = "-x[age] * x"\n'
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(InputError, match=r"m.toml, line 6, at equations.x\[age\]: x has dimensions"):
        load_model(tmp_path / "m.toml")
    (tmp_path / "m.toml").write_text(text.replace('"x[age]" = 1', "x[age] = 1"))
    with pytest.raises(InputError, match=r'in quotes: "x\[age\]"'):
        load_model(tmp_path / "m.toml")


def test_sparse_movement_matches_the_matrix_exponential(tmp_path):
    n, random = 60, np.random.default_rng(1)
    moves = random.random((n, n)) * (random.random((n, n)) < 0.05)
    rows = "".join(f"p{i},p{j},{moves[i, j]}\n" for i, j in np.argwhere(moves))
    (tmp_path / "moves.csv").write_text("from,to,rate\n" + rows)
    (tmp_path / "patches.csv").write_text("name,people\n" + "".join(f"p{i},{i + 1}\n" for i in range(n)))
    model = Model(
        dimensions={"patch": {"file": tmp_path / "patches.csv", "column": "name"}},
        parameters={"M[patch, patch]": {"file": tmp_path / "moves.csv"}},
        states={"x[patch]": {"file": tmp_path / "patches.csv"}},
        definitions={"flow[a in patch, b in patch]": "M[a, b] * x[a]"},
        equations={"x[patch]": "sum(flow[b, patch] - flow[patch, b] for b in patch)"},
    )
    assert len(model.parameters) == np.count_nonzero(moves) == len(model.system.definitions)
    run = simulate(model, {"M": np.array([moves, 2 * moves])}, [1.5], rtol=1e-9)
    exact = [np.arange(1, n + 1) @ expm(time * (moves - np.diag(moves.sum(1)))) for time in (1.5, 3)]
    np.testing.assert_allclose(run["x"][:, 0], exact, rtol=1e-8)
    np.testing.assert_allclose(run["flow"][0, 0], moves * exact[0][:, None], rtol=1e-8)
    for given in {"M": moves + 1}, {"M[p0,p0]": 1}:
        with pytest.raises(InputError, match="fixed at 0"):
            simulate(model, given, [1])


def seir_by_hand(contacts, end):
    people = np.array([60e3, 180e3, 600e3, 160e3])

    def f(_, y):
        s, e1, e2, i, _ = y.reshape(5, 4)
        new = 0.035 * contacts @ (i / people) * s
        return np.concatenate([-new, new - 0.8 * e1, 0.8 * (e1 - e2), 0.8 * e2 - 0.2 * i, 0.2 * i])

    seed = np.array([0, 0, 10, 0])
    start = np.concatenate([people - seed, np.zeros(8), seed, np.zeros(4)])
    return solve_ivp(f, (0, end), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1].reshape(5, 4)


@pytest.fixture(scope="module")
def seir():
    model = load_model("seir-age")
    return model, np.reshape([x for name, x in model.parameters.items() if name.startswith("C[")], (4, 4))


def test_an_age_structured_epidemic_matches_scipy_and_keeps_its_labels(seir):
    model, contacts = seir
    run = simulate(model, {"C": [contacts, contacts.T]}, [0, 90])
    exact = np.array([seir_by_hand(each, 90) for each in (contacts, contacts.T)])
    assert run["E"].shape == (2, 2, 4, 2)
    np.testing.assert_allclose(run["E"][:, 1], exact[:, 1:3].swapaxes(1, 2), rtol=1e-5)
    np.testing.assert_array_equal(run["E[65+, stage]"], run["E"][:, :, 3])
    np.testing.assert_array_equal(run["E['65+', 2]"], run.to_xarray()["E"].sel(age="65+", stage=2))
    assert run.to_xarray("C")["C"].dims == ("draw", "time", "age", "age_2")


def test_r0_is_the_spectral_radius_of_the_contacts(seir):
    model, contacts = seir
    np.testing.assert_allclose(r0(model), 0.035 / 0.2 * np.linalg.eigvals(contacts).real.max())


@pytest.mark.slow
def test_a_gradient_by_every_element(seir):
    model, contacts = seir
    found = gradient(model, "sum(final(R[a]) for a in age)", end=90)
    for i, j in (1, 1), (3, 2):
        step = 1e-5 * np.outer(np.eye(4)[i], np.eye(4)[j])
        slope = (seir_by_hand(contacts + step, 90)[4].sum() - seir_by_hand(contacts - step, 90)[4].sum()) / 2e-5
        labels = model.dimensions["age"]
        np.testing.assert_allclose(found[f"C[{labels[i]},{labels[j]}]"], slope, rtol=1e-5)


DECAY = {
    "dimensions": {"age": AGES},
    "parameters": {"k[age]": 1},
    "states": {"x[age]": 1},
    "equations": {"x": "-k * x"},
}


@pytest.mark.parametrize(
    ("given", "rates"),
    [
        ({"k": 2}, [[2, 2, 2]]),
        ({"k": [1, 2, 3]}, [[1, 2, 3]]),
        ({"k[20+]": [3, 4], "k": 2}, [[2, 2, 3], [2, 2, 4]]),
        ({"k": [[2], [3]]}, [[2] * 3, [3] * 3]),
        (pd.DataFrame({"k": [1, 2, 3]}), [[1] * 3, [2] * 3, [3] * 3]),
        ({"k": xarray.DataArray([1, 2, 3], dims="draw")}, [[1] * 3, [2] * 3, [3] * 3]),
        ({"k": pd.Series([3, 2, 1], AGES[::-1])}, [[1, 2, 3]]),
        ({"k": pd.DataFrame([[3, 2, 1], [6, 5, 4]], columns=AGES[::-1])}, [[1, 2, 3], [4, 5, 6]]),
        (
            {"k": xarray.DataArray([[3, 6], [2, 5], [1, 4]], {"age": AGES[::-1]}, ["age", "draw"])},
            [[1, 2, 3], [4, 5, 6]],
        ),
    ],
)
def test_a_call_sets_one_element_or_all(given, rates):
    np.testing.assert_allclose(simulate(Model(**DECAY), given, [1])["x"][:, 0], np.exp(-np.array(rates)), rtol=1e-5)


def test_a_call_with_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"shape \(draws, 3\)"):
        simulate(Model(**DECAY), {"k": [1, 2]}, [1])


def test_events_set_arrays_and_fire_by_group():
    events = {
        "pulse": {"at": 1, "set": {"x[age]": "x[age] + age"}},
        "stop[age]": {"when": "x[age] < 0.1 * age", "once": True, "set": {"k[age]": 0}},
    }
    run = simulate(Model(**DECAY, events=events), times=[1.2, 30])
    np.testing.assert_allclose(run["x"][0], [(np.exp(-1) + np.arange(1, 4)) * np.exp(-0.2), [0.1, 0.2, 0.3]], rtol=1e-5)


@pytest.mark.parametrize(
    "source",
    [
        "day,20+,0-4,5-19\n0,3,1,2\n2,9,3,6",
        "day,rain_0-4,rain_5-19,rain_20+\n0,1,2,3\n2,3,6,9",
        "day,group,rain\n0,0-4,1\n0,5-19,2\n0,20+,3\n2,20+,9\n1,5-19,4\n2,5-19,6\n2,0-4,3",
        {"times": [0, 2], "values": [[1, 3], [2, 6], [3, 9]]},
        {"times": [0, 2], "values": np.array([[1, 2, 3], [3, 6, 9]])},
        {"times": [0, 2], "values": pd.DataFrame([[3, 2, 1], [9, 6, 3]], columns=AGES[::-1])},
    ],
)
def test_a_series_for_each_label(tmp_path, source):
    if isinstance(source, str):
        (tmp_path / "rain.csv").write_text(source)
        source = {"file": tmp_path / "rain.csv"}
    model = Model(**DECAY | {"equations": {"x[age]": "rain[age]"}}, inputs={"rain[age]": source})
    np.testing.assert_allclose(simulate(pickle.loads(pickle.dumps(model)), times=[2])["x"][0, 0], [5, 9, 13])


def test_a_schedule_for_one_element_of_a_control():
    model = Model(**DECAY | {"equations": {"x": "u"}}, controls={"u[age]": {"min": 0, "max": [1, 2, 3]}})
    run = simulate(model, {"u[20+]": 3}, [2], schedule={"time": [0, 1], "u[5-19]": [2, 1]})
    np.testing.assert_allclose(run["x"][0, 0], [1, 4, 7])
    with pytest.raises(InputError, match=r"u\[0-4\] must stay between 0 and 1"):
        simulate(model, {"u": 2}, [2])


@pytest.mark.parametrize("declared", [{"R0": 0}, {"R0[age]": 0}])
def test_a_state_that_hides_r0_is_named(declared):
    model = Model(**DECAY | {"states": DECAY["states"] | declared, "equations": {"x": "-x", "R0": "1"}})
    with pytest.raises(InputError, match=r"declares R0 in \[states\], and that hides"):
        gradient(model, "R0")
