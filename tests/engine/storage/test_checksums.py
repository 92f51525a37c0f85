"""Damage to a finished file is found, and named by its draws."""

import re
import shutil

import h5py
import numpy as np
import pytest
from helpers import FIXTURES, contents, invoke, sir_study, write

from odesweep import run_study
from odesweep.engine.machine.safe_writes import SparseFile
from odesweep.engine.storage import checksums
from odesweep.engine.storage.file_layout import FileLayout
from odesweep.studies.commands.loading import load_study
from odesweep.studies.reporting import directory


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def test_a_flipped_bit_names_its_draws_and_stops_every_use(tmp_path, monkeypatch, no_figures):
    monkeypatch.setattr(checksums, "BAND", 50)
    path = write(tmp_path, sir_study())
    assert "all checksums match" in invoke("status", tmp_path, "--verify").stdout
    with h5py.File(path) as file:
        offset = file["outputs/top"].id.get_offset() + 8 * 120
    flip(path, offset)
    for command in ("status", tmp_path, "--verify"), ("analyze", tmp_path), ("extend", tmp_path, "--draws", 300):
        done = invoke(*command)
        assert done.exit_code == 2 and re.findall(r"draws \d.*", done.stderr) == ["draws 100 to 149 of /outputs/top"]
    assert not (tmp_path / "prcc.csv").exists()
    run_study(sir_study(), tmp_path, overwrite=True)
    assert invoke("status", tmp_path, "--verify").exit_code == 0


@pytest.mark.parametrize("compression", ["none", "gzip"])
def test_no_flipped_bit_changes_a_number_unnoticed(tmp_path, compression):
    study = sir_study(keep={"trajectories": ["I"], "compression": compression}, scenarios={"less": {"beta": 0.2}})
    path = write(tmp_path, study)
    with h5py.File(path) as file:
        tile = file["scenarios/0/trajectories/I"].id.get_chunk_info(0)
        offsets = [
            tile.byte_offset + 100,
            *(file[x].id.get_offset() + 9 for x in ("time", "status", "diagnostics/steps")),
        ]
    for offset in [*offsets, path.read_bytes().index(b"gamma * I")]:
        flip(path, offset)
        assert "damaged" in invoke("status", tmp_path, "--verify").stderr
        flip(path, offset)


def test_a_file_of_format_1_is_said_to_have_none(tmp_path):
    shutil.copy(FIXTURES / "ensemble-v1.h5", tmp_path / "ensemble.h5")
    assert "has no checksums" in invoke("status", tmp_path, "--verify").stdout


def test_a_stored_file_of_format_2_keeps_its_checksums_and_its_posterior(tmp_path, no_figures):
    shutil.copy(FIXTURES / "ensemble-v2-posterior.h5", tmp_path / "ensemble.h5")
    assert "all checksums match" in invoke("status", tmp_path, "--verify").stdout
    assert invoke("analyze", tmp_path).exit_code == 0
    parameters, outputs, *_ = contents(tmp_path)
    assert parameters["beta"] / parameters["gamma"] == pytest.approx(np.full(64, 3))
    assert outputs["less"] == pytest.approx(np.full(64, 0.9)) and "gamma," in (tmp_path / "posterior.csv").read_text()


def test_structures_that_would_overlap_the_draws_are_not_written(tmp_path, monkeypatch):
    sketch, places = FileLayout(load_study(sir_study())).sketch()
    start, length = max(places(range(203)))
    assert not places.overlap([*sketch.extents, (start + length, 8)])
    assert places.overlap([(start + length - 1, 1)]) and places.overlap([(0, 10**9)])
    with monkeypatch.context() as patch, pytest.raises(OSError, match="The draws are safe"):
        patch.setattr(SparseFile, "extents", [(start, 1)])
        write(tmp_path, sir_study())
    np.testing.assert_equal(contents(write(tmp_path, sir_study())), contents(write(tmp_path / "fresh", sir_study())))


def test_the_directory_is_synced_between_the_rename_and_the_removal_of_the_parts(tmp_path, monkeypatch, no_figures):
    seen, sync = [], directory.sync_directory

    def watched(path):
        seen.append(((path / "ensemble.h5").exists(), (path / "parts").exists()))
        sync(path)

    monkeypatch.setattr(directory, "sync_directory", watched)
    run_study(sir_study(prcc=None), tmp_path)
    assert seen == [(True, True)]
