"""Series from tables: reading them as people save them, and solving across their knots."""

import pickle
from datetime import date, timedelta

import h5py
import numpy as np
import openpyxl
import pytest
from helpers import contents, solve, write
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.interpolate import PchipInterpolator

from odesweep import InputError, Model, gradient, load_model, simulate
from odesweep.engine.reading.tables import read_table

DAYS = [date(2021, 1, 10) + timedelta(k) for k in range(7)]
VALUES = [21.5, -3.25, 1234.5, 0.0, 7.0, 19.75, 2.5]


def driven(series, rate="T", **sections):
    return Model(inputs={"T": series}, states={"x": 0}, equations={"x": rate}, **sections)


def read(path, **keys):
    series = driven({"file": path, "column": "Temp"} | keys).system.file.inputs["T"]
    return series.times, series.values


def text(day="%Y-%m-%d", number=str, mark=",", header="Date,Temp", rows=slice(None)):
    lines = [f"{when.strftime(day)}{mark}{number(value)}" for when, value in zip(DAYS, VALUES, strict=True)]
    return "\n".join([header.replace(",", mark), *lines[rows]]) + "\n"


def comma(value):
    return str(value).replace(".", ",")


VARIANTS = {
    "clean": text().encode(),
    "bom and crlf": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": text(mark="\t").encode("utf-16"),
    "semicolons": text("%d.%m.%Y", comma, ";").encode(),
    "thousands": text(number=lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,")), mark=";").encode(),
    "quoted commas": text(number=lambda v: f'"{comma(v)}"').encode(),
    "title": f"Temp, at the station\nsep=,\n\n,,\n{text()}\n,\nSource: the station\n".encode(),
    "title like the column": f"Temp,\n{text()}".encode(),
    "spaces and case": text(mark=" , ", header=" DATE,temp (°C) ").replace("\n", " \n\n").encode(),
    "aligned": text(mark="    ").encode(),
    "unsorted": text(rows=slice(None, None, -1)).encode(),
    "day first": text("%d/%m/%Y").encode(),
    "month first": text("%m/%d/%y").encode(),
    "month names": text('"%b %d, %Y"').encode(),
    "excel's own": text("%d-%b-%y").encode(),
    "compact": text("%Y%m%d").encode(),
    "with a clock": text("%Y-%m-%dT00:00:00Z").encode(),
    "minus sign": text(number=lambda v: str(v).replace("-", "−")).encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(name, tmp_path):
    (tmp_path / "t.csv").write_bytes(VARIANTS[name])
    assert read(tmp_path / "t.csv") == (list(range(7)), VALUES)


def test_a_code_page(tmp_path):
    (tmp_path / "t.csv").write_bytes(text(header="Date,Température").encode("cp1252"))
    with pytest.warns(match="cp1252"):
        assert read(tmp_path / "t.csv", column="température")[1] == VALUES


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "only"])
    sheet = book.create_sheet("Climate")
    for row in [["Station 4"], [], [None, "day ", "TEMP"], *([None, *each] for each in zip(DAYS, VALUES, strict=True))]:
        sheet.append(row)
    book.save(path := tmp_path / "t.xlsx")
    assert read(path) == read(path, sheet="climate") == (list(range(7)), VALUES)
    sheet["C6"] = "=A1"
    book.save(path)
    with pytest.raises(InputError, match=r"sheet 'Climate'.*cell C6.*missing"):
        read(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="not a valid xlsx"):
        read(path)


@pytest.mark.parametrize(
    ("content", "message", "keys", "expected"),
    [
        ("t,Temp\n01/02/2021,1\n01/03/2021,2", "cell A2.*could be", {"date_format": "%d/%m/%Y"}, ([0, 28], [1, 2])),
        ("t;Temp\n0;1,234\n1;2", r"cell B2.*1234 or 1\.234", {"decimal": ","}, ([0, 1], [1.234, 2])),
        ("t;Temp\n0;1.234\n1;2", "cell B2.*could be", {"decimal": "."}, ([0, 1], [1.234, 2])),
        ("t,Temp\n0,1\n1,\n2,3", "cell B3.*missing", {"gaps": "bridge"}, ([0, 2], [1, 3])),
        ("t,Temp\n0,1\n1,-999\n2,3", "cell B3.*missing", {"gaps": "bridge"}, ([0, 2], [1, 3])),
        (
            "t,Temp\n0,1\n1,1\n2,1\n3,1\n4,1\n7,2",
            "cell A6.*gap of 3",
            {"gaps": "bridge"},
            ([0, 1, 2, 3, 4, 7], [1] * 5 + [2]),
        ),
        ("t,Temp\n0,1\n1,2\n0,3", "cell A4.*twice", None, None),
        ("t,Temp\n0,1\n,2\n2,3", "cell A3.*missing", None, None),
        ("t,Temp\n0,1\n1,2 C", "cell B3.*not a number", None, None),
        ("t,Temp\n0,1\n1,1e999", "cell B3.*not a number", None, None),
        ("t;Temp\n0;1,5\n1;2.5", "not a number like the others", None, None),
        ("t,Temp\n0,1,5\n1,2,5", "line 2.*more cells", None, None),
        ("t,Temp\n2021-01-01,1\n2021-02-30,2", "cell A3.*not a date", None, None),
        ("t,Tmp\n0,1\n1,2", "Did you mean 'Tmp'", None, None),
        ("t,Temp,Temp\n0,1,2\n1,2,3", "columns B, C", None, None),
        ("date,day,Temp\n0,1,2\n1,2,3", "could be in", {"time": "day"}, ([1, 2], [2, 3])),
        ("date,Temp\n44204,1\n44205,2", "cell A2.*spreadsheet", None, None),
        ("0,1\n1,2", "no table", None, None),
        ("t,Temp\n0,1", "fewer than two", None, None),
    ],
)
def test_what_is_unclear_is_named(content, message, keys, expected, tmp_path):
    (path := tmp_path / "t.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read(path)
    assert keys is None or read(path, **keys) == expected


@given(
    st.lists(st.floats(-1e9, 1e9).filter(lambda x: not -1e5 < x < -998), min_size=2, max_size=8), st.sampled_from(",\t")
)
def test_numbers_come_back_exactly(tmp_path_factory, values, mark):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_text("".join(f"{t}{mark}{value}\n" for t, value in [("t", "Temp"), *enumerate(values)]))
    assert read(path)[1] == values


def test_dates_count_from_the_origin_in_the_unit_of_time(tmp_path):
    (tmp_path / "t.csv").write_text(text())
    model = driven({"file": tmp_path / "t.csv", "column": "Temp"}, origin=date(2021, 1, 3), time_unit="weeks")
    np.testing.assert_allclose(model.system.file.inputs["T"].times, 1 + np.arange(7) / 7)


def exact(times, values, interpolation, period):
    x, y = (
        (np.concatenate([times + k * period for k in range(-2, 6)]), np.tile(values, 8)) if period else (times, values)
    )
    if interpolation == "step":
        return x, lambda t: y[np.searchsorted(x, t, "right") - 1]
    return x, PchipInterpolator(x, y) if interpolation == "cubic" else lambda t: np.interp(t, x, y)


@pytest.mark.parametrize("interpolation", ["step", "linear", "cubic"])
@pytest.mark.parametrize("period", [None, 12.5])
def test_interpolation_and_its_integral(interpolation, period):
    random = np.random.default_rng(0)
    times, values = np.array([-0.3, 0.1, 0.1001, 2, 3.7, 5, 9.25, 11]) if period else np.arange(46.0), random.random(46)
    values = values[: len(times)]
    model = driven({"times": times, "values": values, "interpolation": interpolation, "period": period}, "T^2")
    (knots, f), grid = exact(times, values, interpolation, period), np.linspace(0, 45, 91)
    area = quad(lambda t: f(t) ** 2, 0, 45, points=knots[(knots > 0) & (knots < 45)], limit=200)[0]
    for method in "auto", "dopri5":
        run = simulate(model, times=grid, method=method, rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(run["x"][0, -1], area, rtol=1e-9)
    np.testing.assert_allclose(run["T"][0], f(grid), atol=1e-12)


@pytest.mark.parametrize("solver", [{}, {"method": "rosenbrock"}, {"method": "rk4", "dt": 100}], ids=str)
def test_a_short_pulse_counts_in_full_beside_other_switches(solver):
    pulse = {"times": [0, 1000, 1000.01, 2000, 4000], "values": [0, 5, 0, 1, 1], "interpolation": "step"}
    solved = solve(
        driven(pulse, "T * (t < 2500.5)"), ["final(x)", "peak(T)", "peak_time(T)", "at(T, 1000.005)"], 3650, **solver
    )
    np.testing.assert_allclose(solved.outputs[:, 0], [500.55, 5, 1000, 5], rtol=1e-9)


@pytest.mark.parametrize("mode", ["adjoint", "forward"])
def test_gradients_across_knots_and_a_threshold_in_the_series(mode):
    ramp = {"times": [0, 2, 3], "values": [0, 4, 1], "period": 5}
    model = driven(ramp, "k * T + (T > level)", parameters={"k": 2.0, "level": 2.0})
    np.testing.assert_allclose(
        gradient(model, "final(x)", end=10, mode=mode).iloc[0], [15, -2 * (1 / 2 + 1 / 3), 1], 1e-7
    )
    steps = driven(ramp | {"interpolation": "step"}, "k * T + (T > level)", parameters={"k": 2.0, "level": 2.0})
    np.testing.assert_allclose(gradient(steps, "final(x)", end=10, mode=mode).iloc[0], [12, 0, 1], atol=1e-9)


def test_a_series_is_not_run_past_its_ends():
    series = {"times": [0, 1, 2], "values": [1, 2, 4]}
    assert simulate(driven(series | {"interpolation": "step"}), times=[3])["x"][0, 0] == pytest.approx(7)
    for call in (
        lambda: simulate(driven(series), times=[2.5]),
        lambda: simulate(driven(series), times=[1], start=-1),
        lambda: gradient(driven(series), "final(x)", end=3),
        lambda: write(None, {"model": driven(series), "time": {"end": 3}, "outputs": {"a": "final(x)"}}),
    ):
        with pytest.raises(InputError, match="runs from 0 to 2"):
            call()
    with pytest.raises(InputError, match="the period is 2"):
        driven(series | {"period": 2})


def test_the_series_travels_with_the_model_and_the_ensemble(tmp_path):
    (tmp_path / "t.csv").write_text(text())
    inputs = '[inputs]\nT = { file = "t.csv", column = "Temp", unit = "°C", period = 7 }\n'
    (tmp_path / "m.toml").write_text(f'[states]\nx = 0\n[equations]\nx = "T"\n{inputs}', "utf-8")
    model = load_model(tmp_path / "m.toml")
    (tmp_path / "t.csv").unlink()
    study = {"model": pickle.loads(pickle.dumps(model)), "time": {"end": 14}, "outputs": {"a": "final(x)"}}
    first = write(tmp_path / "a", study | {"keep": {"trajectories": ["T"]}})
    np.testing.assert_allclose(contents(first)[1]["a"], 2 * sum(VALUES))
    np.testing.assert_equal(contents(write(tmp_path / "b", first)), contents(first))
    with h5py.File(first) as file:
        assert list(file["inputs/T/value"]) == VALUES and file["inputs/T/value"].attrs["units"] == "°C"


def test_a_spreadsheet_error_is_no_comment(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n# note\n#DIV/0!,1\n2,3\n")
    assert read_table(tmp_path / "a.csv", ["a"]).cells(0) == ["#DIV/0!", "2"]
