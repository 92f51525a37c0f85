import io
import json
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray
from helpers import FIXTURES, contents, one_state, sir_study, write
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from odesweep import InputError, Model, load_model, open_ensemble, simulate
from odesweep.engine.machine import chunks
from odesweep.engine.machine.chunks import Workers
from odesweep.engine.machine.safe_writes import SparseFile
from odesweep.engine.storage import file_layout
from odesweep.engine.storage.file_layout import FORMAT_VERSION
from odesweep.studies.commands.analyze import analyse
from odesweep.studies.commands.loading import load_study


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return write(tmp_path_factory.mktemp("store"), sir_study())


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
    parameters, _, trajectories, *_ = contents(path := write(tmp_path, study))
    assert (list(parameters), list(trajectories)) == (["time", "β"], ["draw"])
    with xarray.open_datatree(path, engine=engine) as tree:
        np.testing.assert_array_equal(tree["parameters"]["time-values"], tree["outputs"]["status"])


def test_threads_and_a_repeat_from_the_file_give_the_same_bits(stored, tmp_path):
    np.testing.assert_equal(contents(write(tmp_path, sir_study(), threads=1)), contents(stored))
    np.testing.assert_equal(contents(write(tmp_path / "again", stored)), contents(stored))
    other = contents(write(tmp_path, sir_study(design={"draws": 203, "seed": 0})))
    assert not np.isin(other[0]["beta"], contents(stored)[0]["beta"]).any()


def test_trajectories_stream_through_a_fixed_buffer(tmp_path, stored, monkeypatch):
    monkeypatch.setattr(chunks, "BYTES_IN_FLIGHT", 2**21)
    study = sir_study(model=load_model("sir"), time={"end": 120, "every": 0.1}, design={"draws": 10_000})
    tracemalloc.start()
    path = write(tmp_path, study)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert path.stat().st_size > 90e6
    assert peak < 8e6


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("compression", ["none", "gzip"])
def test_tiles_of_any_precision_hold_each_value_in_its_place(tmp_path, monkeypatch, precision, compression):
    monkeypatch.setattr(file_layout, "_TILE_VALUES", 1000)  # several tiles each way, none of them full at the edge
    monkeypatch.setattr(file_layout, "_SMALLEST_WRITE", 1)
    keep = {"trajectories": ["I", "R"], "precision": precision, "compression": compression}
    with open_ensemble(write(tmp_path, sir_study(time={"end": 100, "every": 1}, keep=keep, outputs=None))) as ensemble:
        run = simulate(ensemble.model, ensemble.parameters, ensemble.time)
        for name, dataset in ensemble.trajectories.items():
            np.testing.assert_array_equal(dataset, run[name].astype(precision), strict=True)
            assert (dataset.chunks, dataset.compression or "none") == ((51, 15), compression)
            assert (dataset.id.get_storage_size() < 0.95 * dataset.nbytes) == (compression == "gzip")
    with xarray.open_datatree(tmp_path / "ensemble.h5", engine="netcdf4") as tree:
        assert tree["trajectories"]["R"].sel(draw=202, time=100) == run["R"][-1, -1].astype(precision)


def test_what_float32_cannot_hold_is_a_failure(tmp_path):
    keep, vary = {"trajectories": ["x"], "precision": "float32"}, {"k": {"uniform": [0.5, 1]}}
    study = sir_study(model=one_state("k * x", k=1), vary=vary, outputs=None, keep=keep)
    parameters, *_, status = contents(write(tmp_path, study))
    np.testing.assert_array_equal(status, 5 * (120 * parameters["k"] > np.log(3.4028235e38)))
    with pytest.raises(InputError, match="float32 cannot hold"):
        load_study(study | {"solver": {"atol": 1e-50}})


@given(st.lists(st.tuples(st.integers(0, 20_000), st.binary(min_size=1, max_size=50), st.integers(1, 200)), max_size=8))
def test_a_sketch_reads_back_like_a_file(writes):
    sketch, real = SparseFile(), io.BytesIO(bytes(40_000))
    for offset, data, repeats in writes:
        for file in sketch, real:
            file.seek(offset)
            file.write(data * repeats)
    sketch.seek(77)
    assert sketch.read(35_000) == real.getvalue()[77:35_077]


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
    with pytest.raises(InputError, match="not a complete HDF5 file"):
        open_ensemble(tmp_path / "cut.h5")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_opens_whole_and_repeats(version, tmp_path, no_figures):
    path = tmp_path / "ensemble.h5"
    shutil.copy(FIXTURES / f"ensemble-v{version}.h5", path)
    parameters, outputs, trajectories, *_ = contents(path)
    r0 = parameters["beta"] / parameters["gamma"]
    assert outputs["top"] == pytest.approx(1000 - 1000 / r0 * (1 + np.log(0.999 * r0)), rel=1e-5)
    assert trajectories["I"].shape == (24, 7)
    assert analyse(path, Workers(1), False, lambda *_: None).failed == 0
    repeated = contents(write(tmp_path / "again", path))
    np.testing.assert_allclose(repeated[0]["beta"], parameters["beta"], rtol=1e-15)
    np.testing.assert_allclose(repeated[2]["I"], trajectories["I"], rtol=1e-4)


@pytest.mark.slow
def test_version_1_with_a_table_a_series_scenarios_and_control(tmp_path, no_figures):
    """x' = feed - k x - u to t = 2, with feed = t. The cost is x + u^2 / 2, so the best u is the adjoint."""
    shutil.copy(FIXTURES / "ensemble-v1-extras.h5", path := tmp_path / "ensemble.h5")
    assert analyse(path, Workers(1), False, lambda *_: None).failed == 0

    def x(t, k):
        return t / k - 1 / k**2 + (5 + 1 / k**2) * np.exp(-k * t)

    def u(t, k):
        return -np.expm1(k * (t - 2)) / k

    for each in path, write(tmp_path / "again", path):
        with open_ensemble(each) as ensemble:
            k, times = ensemble.parameters["k"][:], ensemble.time
            assert k.tolist() == [0.5, 0.75, 1, 1.25]
            np.testing.assert_allclose(ensemble.trajectories["x"], x(times, k[:, None]), rtol=1e-5)
            np.testing.assert_allclose(ensemble.scenarios["faster"].outputs["left"], x(2, 2 * k), rtol=1e-5)
            least = [quad(lambda t, k: x(t, k) - u(t, k) ** 2 / 2, 0, 2, (rate,))[0] for rate in k]
            np.testing.assert_allclose(ensemble.control["u"]["cost"], least, rtol=1e-5)
            np.testing.assert_allclose(ensemble.control["u"]["schedule-u"], u(times, k[:, None]), atol=0.011)


@pytest.mark.slow
def test_version_2_with_dimensions_in_every_group(tmp_path, no_figures):
    """The model of version 1's extras, in two age groups."""
    shutil.copy(FIXTURES / "ensemble-v2-extras.h5", path := tmp_path / "ensemble.h5")
    assert analyse(path, Workers(1), False, lambda *_: None).failed == 0

    def x(t, k):
        return t / k - 1 / k**2 + (5 + 1 / k**2) * np.exp(-k * t)

    with open_ensemble(path) as ensemble:
        k, times = ensemble.parameters["k"][:], ensemble.time[:, None]
        assert list(ensemble.parameters) == ["k[young]", "k[old]", "w[old]"]
        np.testing.assert_allclose(ensemble.trajectories["x"], x(times, k[:, None]), rtol=1e-5)
        np.testing.assert_allclose(ensemble.scenarios["faster"].outputs["left"], x(2, 2 * k), rtol=1e-5)
        best = -np.expm1(k[:, None] * (times - 2)) / k[:, None]
        np.testing.assert_allclose(ensemble.control["u"]["schedule-u"], best, atol=0.011)
