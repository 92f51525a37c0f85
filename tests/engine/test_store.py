import errno
import json
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray
from helpers import FIXTURES, sir_study

from odesweep import InputError, Model, load_model, open_ensemble, simulate
from odesweep.engine import chunks
from odesweep.engine.store import FORMAT_VERSION, write_ensemble
from odesweep.studies.run import analyse
from odesweep.studies.study import load_study


def write(path, study, threads=2, progress=lambda *_: None):
    write_ensemble(load_study(study), path, threads, progress)
    return path


def contents(path):
    with open_ensemble(path) as ensemble:
        groups = ensemble.parameters, ensemble.outputs, ensemble.trajectories, ensemble.diagnostics
        return [{name: dataset[:] for name, dataset in group.items()} for group in groups]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return write(tmp_path_factory.mktemp("store") / "ensemble.h5", sir_study())


def test_each_row_is_its_draw(stored):
    with open_ensemble(stored.parent) as ensemble:
        assert isinstance(ensemble.trajectories["I"], h5py.Dataset)
        run = simulate(ensemble.model, ensemble.parameters, ensemble.time, rtol=1e-10)
        np.testing.assert_allclose(ensemble.trajectories["I"], run["I"], rtol=1e-4)
        np.testing.assert_allclose(ensemble.outputs["size"], run["R"][:, -1], rtol=1e-5)
        assert (ensemble.draws, ensemble.attrs["seed"], ensemble.ok.all()) == (203, 4, True)
        assert {"odesweep", "numba", "hdf5"} <= json.loads(ensemble.attrs["versions"]).keys()
        assert ensemble.model.system.sections() == load_model("sir").system.sections()


@pytest.mark.parametrize("engine", [None, "h5netcdf", "netcdf4"])
def test_xarray_sees_names_coordinates_and_units(stored, engine):
    with xarray.open_datatree(stored, engine=engine) as tree:
        infected = tree["trajectories"]["I"]
        assert infected.dims == ("draw", "time")
        assert infected["time"].values.tolist() == list(range(0, 121, 20))
        assert (infected.units, infected["time"].units, tree["parameters"]["beta"].units) == ("people", "day", "1/day")
        assert tree["outputs"]["top"].dims == tree["status"].dims == ("draw",)
        assert infected.sel(time=40, draw=7) == contents(stored)[2]["I"][7, 2]


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_names_that_are_also_dimensions(tmp_path, engine):
    model = Model(parameters={"time": 1, "β": 1}, states={"draw": 1}, equations={"draw": "-time * β * draw"})
    vary = {"time": {"spread": 0.1}, "β": {"spread": 0.1}}
    study = sir_study(model=model, vary=vary, outputs={"status": "time"}, keep={"trajectories": ["draw"]})
    parameters, _, trajectories, _ = contents(path := write(tmp_path / "e.h5", study))
    assert (list(parameters), list(trajectories)) == (["time", "β"], ["draw"])
    with xarray.open_datatree(path, engine=engine) as tree:
        np.testing.assert_array_equal(tree["parameters"]["time-values"], tree["outputs"]["status"])


def test_threads_and_a_repeat_from_the_file_give_the_same_bits(stored, tmp_path):
    np.testing.assert_equal(contents(write(tmp_path / "one.h5", sir_study(), threads=1)), contents(stored))
    np.testing.assert_equal(contents(write(tmp_path / "again.h5", stored)), contents(stored))
    other = contents(write(tmp_path / "other.h5", sir_study(design={"draws": 203, "seed": 0})))
    assert not np.isin(other[0]["beta"], contents(stored)[0]["beta"]).any()


def test_trajectories_stream_through_a_fixed_buffer(tmp_path, stored, monkeypatch):
    monkeypatch.setattr(chunks, "BYTES_IN_FLIGHT", 2**21)
    plan = load_study(sir_study(time={"end": 120, "every": 0.1}, design={"draws": 10_000}))
    tracemalloc.start()
    write_ensemble(plan, path := tmp_path / "e.h5", 2, lambda *_: None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert path.stat().st_size > 90e6
    assert peak < 8e6


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_run_that_fails_leaves_the_old_file_alone(stored, tmp_path, failure):
    def progress(stage, done, total):
        if done > 50:
            raise failure

    path = tmp_path / "ensemble.h5"
    shutil.copy(stored, path)
    with pytest.raises(type(failure)):
        write(path, sir_study(design={"draws": 5000}), progress=progress)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == stored.read_bytes()


def test_files_that_cannot_be_opened(stored, tmp_path):
    def refused(message, change):
        path = tmp_path / "ensemble.h5"
        shutil.copy(stored, path)
        with h5py.File(path, "r+") as file:
            change(file)
        with pytest.raises(InputError, match=message):
            open_ensemble(path)

    with pytest.raises(InputError, match="no such file"):
        open_ensemble(tmp_path)
    refused("Upgrade", lambda file: file.attrs.modify("format_version", FORMAT_VERSION + 1))
    refused("not an odesweep", lambda file: file.attrs.pop("format_version"))
    refused("damaged", lambda file: file.pop("status"))
    refused("wrong shape", lambda file: file["outputs"].create_dataset("short", data=[1.0]))
    (tmp_path / "cut.h5").write_bytes(stored.read_bytes()[:-100])
    with pytest.raises(InputError, match="not a whole HDF5 file"):
        open_ensemble(tmp_path / "cut.h5")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_opens_whole_and_repeats(version, tmp_path, no_figures):
    path = tmp_path / "ensemble.h5"
    shutil.copy(FIXTURES / f"ensemble-v{version}.h5", path)
    parameters, outputs, trajectories, _ = contents(path)
    r0 = parameters["beta"] / parameters["gamma"]
    assert outputs["top"] == pytest.approx(1000 - 1000 / r0 * (1 + np.log(0.999 * r0)), rel=1e-5)
    assert trajectories["I"].shape == (24, 7)
    assert analyse(path, 1, False, lambda *_: None).failed == 0
    repeated = contents(write(tmp_path / "again.h5", path))
    np.testing.assert_allclose(repeated[0]["beta"], parameters["beta"], rtol=1e-15)
    np.testing.assert_allclose(repeated[2]["I"], trajectories["I"], rtol=1e-4)
