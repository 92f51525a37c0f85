import html
import re
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import python, sir_study
from matplotlib.image import imread

from odesweep import InputError, Model, ResultWarning, load_model, open_ensemble, prcc, run_study
from odesweep.engine.machine.chunks import Workers
from odesweep.engine.model.files import entries
from odesweep.studies.commands.analyze import analyse
from odesweep.studies.commands.loading import load_study
from odesweep.studies.reporting import subject
from odesweep.studies.reporting.directory import claimed

MARKUP = '<script>alert("$\\x{")</script>=1+1'
pytestmark = pytest.mark.filterwarnings("ignore:I is not monotonic")


def test_the_tables_are_the_prcc_of_the_stored_draws(tmp_path, no_figures, monkeypatch):
    monkeypatch.setattr(subject, "SLAB_BYTES", 3 * 8 * 203)
    tables = run_study(sir_study(), tmp_path)
    written = pd.read_csv(tmp_path / "prcc.csv")
    assert ",".join(written) == "output,parameter,prcc,p_value,low,high"
    pd.testing.assert_frame_equal(written, tables["prcc"])
    with open_ensemble(tmp_path) as ensemble:
        pd.testing.assert_frame_equal(prcc(ensemble.parameters, ensemble.outputs).reset_index(), written)
        last = prcc(ensemble.parameters, ensemble.trajectories["I"][:, -1])
        band = np.quantile(ensemble.trajectories["I"], [0.025, 0.5, 0.75], axis=0)
        np.testing.assert_allclose(tables["trajectories"][["q025", "median", "q75"]].T, band, rtol=1e-14)
        assert tables["outputs"]["median"][0] == np.median(ensemble.outputs["top"])
    over_time = tables["prcc-time"].set_index(["time", "parameter"])
    np.testing.assert_array_equal(over_time.loc[120.0, "prcc"], last["prcc"])
    assert over_time.loc[0.0, "prcc"].isna().all()
    assert np.sign(written["prcc"]).tolist() == [1, -1, 1, -1]


@pytest.mark.parametrize("draws", [203, 4000], ids=["dots", "density"])
@pytest.mark.slow
def test_figures_and_a_report_in_which_text_stays_text(tmp_path, draws):
    sections = load_model("sir").system.sections() | {"name": MARKUP, "time_unit": "$\\x{$"}
    sections["parameters"]["beta"] |= {"unit": "$\\x{$", "about": MARKUP}
    outputs = {"_y": "peak(I)", "two": "peak(I) > 400", "_Y": {"value": "exp(final(R) / 10)", "unit": MARKUP}}
    run_study(sir_study(model=Model(**sections), about=MARKUP, outputs=outputs), tmp_path, draws=draws)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert MARKUP in html.unescape(page)
    assert {source[:15] for source in re.findall(r'(?:src|href)="(?!#section-)([^"]*)', page)} == {"data:image/png;"}
    images = list(tmp_path.glob("*.png"))
    assert len({image.name.casefold() for image in images}) == page.count("<img") == 8
    for image in images:
        assert imread(image).std() > 0.05
        assert image.with_suffix(".pdf").read_bytes().startswith(b"%PDF")


def test_failed_draws_are_counted_listed_and_left_out(tmp_path, no_figures):
    model = Model(parameters={"a": 1, "b": 1}, states={"x": "b"}, equations={"x": "a * x^2"})
    vary = {"a": {"uniform": [0, 1.5]}, "b": {"spread": 0.05}}
    study = sir_study(model=model, time={"end": 1}, vary=vary, outputs={"y": "final(x)"}, keep=None)
    with pytest.warns(ResultWarning) as caught:
        tables = run_study(study, tmp_path)
    with open_ensemble(tmp_path) as ensemble:
        blows_up = ensemble.parameters["a"][:] * ensemble.parameters["b"][:] > 1
        np.testing.assert_array_equal(~ensemble.ok, blows_up)
        np.testing.assert_array_equal(np.isnan(ensemble.outputs["y"]), blows_up)
    assert tables["failed"]["draw"].tolist() == np.flatnonzero(blows_up).tolist()
    assert tables["outputs"]["draws"].item() == 203 - blows_up.sum()
    for text in " ".join(str(each.message) for each in caught), (tmp_path / "report.html").read_text("utf-8"):
        assert f"{blows_up.sum()} of 203 draws" in text
        assert "more common at high a." in text


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("final(S + I + R)", "y is constant"),
        ("final(S + I + R) - N", "y is constant"),
        ("1000 + 1e-5 * beta * gamma + 1e-30 * final(I)", "solver's error"),
        ("(beta - 0.4) * (gamma - 0.1)", "explain only"),
        ("log(beta - 0.31) * gamma", "Not finite in draws with status 5: y"),
    ],
)
def test_outputs_that_need_a_word(tmp_path, no_figures, output, message):
    with pytest.warns(ResultWarning) as caught:
        run_study(sir_study(outputs={"y": output}), tmp_path)
    assert any(message in str(each.message) for each in caught)


def test_values_lost_below_atol_are_not_ranked_quietly(tmp_path, no_figures):
    with pytest.warns(ResultWarning) as caught:
        run_study(
            sir_study(time={"end": 600, "every": 100}, outputs={"y": "final(I)"}, solver={"atol": 1e-9}), tmp_path
        )
    for text in "y is too near 0 in 100 % of draws", "times I is not resolved":
        assert any(text in str(each.message) for each in caught)


@pytest.mark.parametrize("draws", [203, 4000], ids=["dots", "density"])
@pytest.mark.slow
def test_a_condition_that_never_holds_ranks_last(tmp_path, draws):
    with pytest.warns(ResultWarning, match="when is infinite in"):
        tables = run_study(sir_study(outputs={"top": "peak(I)", "when": "first_time(I > 400)"}), tmp_path, draws=draws)
    with open_ensemble(tmp_path) as ensemble:
        assert ensemble.ok.all()
        when = ensemble.outputs["when"][:]
        np.testing.assert_array_equal(np.isinf(when), ensemble.outputs["top"][:] <= 400)
        expected = prcc(ensemble.parameters, np.minimum(when, 1e6))["prcc"]
    np.testing.assert_allclose(tables["prcc"].query("output == 'when'")["prcc"], expected)
    assert imread(tmp_path / "prcc-scatter-when.png").std() > 0.05


def test_the_file_says_which_method_solved_each_draw(tmp_path, no_figures):
    model = Model(parameters={"k": 1}, states={"x": 0}, equations={"x": "k * (2 + sin(t) - x)"})
    vary = {"k": {"loguniform": [0.1, 1e7]}}
    run_study(sir_study(model=model, vary=vary, outputs={"y": "final(x)"}, keep=None, prcc=None), tmp_path)
    with open_ensemble(tmp_path) as ensemble:
        k, method = ensemble.parameters["k"][:], ensemble.diagnostics["method"][:]
        exact = 2 + k * (k * np.sin(120) - np.cos(120)) / (k**2 + 1)
        np.testing.assert_allclose(ensemble.outputs["y"], exact, rtol=2e-5)
    assert (set(method[k < 1]), set(method[k > 1e4])) == ({2}, {4})
    assert "by rosenbrock" in (tmp_path / "report.html").read_text("utf-8")


def test_a_formula_of_parameters_needs_no_time(tmp_path, no_figures):
    run_study(sir_study(time=None, keep=None, outputs={"R0": "beta / gamma", "twice": "2 * R0"}), tmp_path)
    with open_ensemble(tmp_path) as ensemble:
        beta, gamma = (column[:] for column in ensemble.parameters.values())
        np.testing.assert_array_equal(ensemble.outputs["twice"], 2 * (beta / gamma))


def test_nothing_is_overwritten_unasked(tmp_path, no_figures):
    run_study(sir_study(), tmp_path)
    (tmp_path / "notes.csv").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="--overwrite"):
        run_study(sir_study(), tmp_path, draws=50)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    run_study(sir_study(prcc=None, keep=None), tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        "accuracy.csv",
        "ensemble.h5",
        "notes.csv",
        "outputs.csv",
        "report.html",
    }


def test_a_new_analysis_replaces_only_its_own_files(tmp_path, no_figures):
    run_study(sir_study(), tmp_path)
    analyse(tmp_path, Workers(1), False, lambda *_: None)
    (tmp_path / "prcc-mine.csv").write_text("mine")
    with pytest.raises(InputError, match=r"prcc-mine\.csv: a result is already there"):
        analyse(tmp_path, Workers(1), False, lambda *_: None)
    (tmp_path / "other.h5").write_bytes((tmp_path / "ensemble.h5").read_bytes())
    with pytest.raises(InputError, match="Move it elsewhere"):
        analyse(tmp_path / "other.h5", Workers(1), True, lambda *_: None)


def test_directories_that_are_refused_before_any_computing(tmp_path, no_compiling):
    (tmp_path / "prcc.csv").touch()
    with pytest.raises(InputError, match="already there"):
        run_study(sir_study(), tmp_path)
    with pytest.raises(InputError, match="it is a file"):
        run_study(sir_study(), tmp_path / "prcc.csv")
    with claimed(tmp_path / "busy"), pytest.raises(InputError, match="another run"):
        run_study(sir_study(), tmp_path / "busy")
    with pytest.raises(InputError, match=r"draws need .* TB, and .* free"):
        run_study(sir_study(time={"end": 1e5, "every": 1}, prcc=None), tmp_path / "large", draws=10**7)
    assert not (tmp_path / "large").exists()


@pytest.mark.parametrize("name", entries("models"))
def test_catalog_models_are_described(name):
    system = load_model(name).system
    assert system.file.name == name
    assert system.file.source and system.file.about and system.file.time_unit
    for entry in (*system.file.parameters.values(), *system.file.states.values()):
        assert entry.unit and entry.about
        assert entry.source or isinstance(entry.value, str)


@pytest.mark.parametrize("name", entries("studies"))
def test_catalog_studies_are_sound(name):
    assert load_study(name).warnings == []


def test_loading_a_study_imports_no_slow_library():
    code = "import sys, odesweep.studies.commands.loading as m; m.load_study('sir-prcc'); print(*sys.modules)"
    loaded = set(python("-c", code).stdout.split())
    assert "odesweep.engine.study.plan" in loaded and not loaded & {"pandas", "matplotlib", "numba", "SALib"}


DRAWING = """
import os
from odesweep.studies.reporting.drawing import forked_rendering as drawing
from odesweep.studies.reporting.drawing.style import Look
from odesweep.studies.reporting.findings import Plot

parent, here = os.getpid(), []

def plot(k):
    def draw(figure):
        if k == 2 and os.getpid() != parent:
            os._exit(1)
        here.append(k)
        figure.text(0.5, 0.5, str(k))
    return Plot("", "", draw)

plots = list(map(plot, range(5)))
shared = list(drawing.rendered(plots, Look(), 2))
assert here == [2], here
assert shared == list(drawing.rendered(plots, Look(), 1)) and len({each["png"] for each in shared}) == 5
"""


@pytest.mark.skipif(sys.platform != "linux", reason="helpers are forked on Linux alone")
def test_helpers_draw_the_same_figures_and_may_die():
    done = python("-c", DRAWING)
    assert done.returncode == 0, done.stderr
