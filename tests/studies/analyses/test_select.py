"""[select], against the same analyses of the same rows."""

import numpy as np
import pytest
from helpers import contents, sir_study

from odesweep import InputError, ResultWarning, prcc, run_study
from odesweep.studies.commands.loading import load_study

pytestmark = pytest.mark.usefixtures("no_figures")


def run(study, folder):
    with pytest.warns(ResultWarning) as caught:
        return run_study(study, folder), " ".join(str(each.message) for each in caught)


def test_a_selection_can_be_added_to_a_finished_ensemble_and_every_analysis_uses_it(tmp_path):
    study = sir_study(design={"draws": 600}, outputs={"top": "peak(I)", "ratio": "R0"}, r0={}, bands={}, pawn={})
    study |= {"scenarios": {"less": {"beta": "0.8 * beta"}}, "sensitivity": {"draws": 20, "outputs": ["ratio"]}}
    run(study, tmp_path)
    stored = (tmp_path / "ensemble.h5").stat().st_mtime_ns
    tables, messages = run(study | {"select": {"where": ["3.5 < ratio < 4.5", "beta > 0.32"]}}, tmp_path)
    assert (tmp_path / "ensemble.h5").stat().st_mtime_ns == stored
    parameters, outputs, trajectories, *_ = contents(tmp_path)
    kept = (abs(outputs["ratio"] - 4) < 0.5) & (parameters["beta"] > 0.32)
    assert 100 < kept.sum() < 400 and f"keeps {kept.sum()} of 600" in (tmp_path / "report.html").read_text()
    assert "rank correlation of beta and gamma" in messages and "PAWN assumes independent" in messages
    assert tables["outputs"]["mean"][0] == pytest.approx(outputs["top"][kept].mean())
    assert tables["trajectories"]["mean"].to_numpy() == pytest.approx(trajectories["I"][kept].mean(0))
    assert set(tables["scenarios"]["draws"]) == {kept.sum()}
    assert tables["bands"].query("output == 'top' and statistic == 'mean'")["value"].item() == pytest.approx(
        outputs["top"][kept].mean()
    )
    assert list(tables["r0-draws"]["draw"]) == list(np.flatnonzero(kept))
    assert tables["r0-draws"]["R0"].to_numpy() == pytest.approx(outputs["ratio"][kept])
    assert list(tables["sensitivity-draws"]["draw"]) == list(np.flatnonzero(kept)[:20])
    direct = prcc({name: values[kept] for name, values in parameters.items()}, outputs["top"][kept])
    assert tables["prcc"].query("output == 'top'")["prcc"].to_numpy() == pytest.approx(direct["prcc"].to_numpy())


def test_a_selection_of_one_parameter_correlates_nothing(tmp_path):
    assert run_study(sir_study(select={"where": "beta < 0.4"}), tmp_path)["select"]["max"][0] < 0.4


def test_a_broken_design_gives_no_indices(tmp_path):
    study = sir_study(design={"method": "sobol", "samples": 64}, prcc=None, sobol={}, select={"where": "beta < 0.4"})
    tables, messages = run(study, tmp_path)
    assert "sobol" not in tables and "breaks the design" in messages and "No indices" in messages


def test_a_map_is_blank_where_it_is_not_selected(tmp_path):
    study = sir_study(design={"method": "grid", "points": 12}, prcc=None, map={}, select={"where": "beta < 0.4"})
    table = run_study(study, tmp_path)["map"]
    assert (table["top"].isna() == (table["beta"] >= 0.4)).all()


def test_with_nothing_left_nothing_is_analysed(tmp_path):
    tables, messages = run(sir_study(select={"where": "top < 0"}, r0={}), tmp_path)
    assert "keeps no draw" in messages and not tables


@pytest.mark.parametrize(
    ("where", "words"),
    [("I > 5", "changes with time"), ("top", "not a condition"), ("tops > 1", "Did you mean 'top'"), ([], "empty")],
)
def test_bad_input(where, words, no_compiling):
    with pytest.raises(InputError, match=words):
        load_study(sir_study(select={"where": where}))
