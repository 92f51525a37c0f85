"""`.ci/slurm` starts a one-node cluster for these. They never submit to any other."""

import os
import subprocess

import numpy as np
import pytest
from helpers import contents, invoke, study_file, wait_until, write

from odesweep.engine.storage.checkpoints import checkpoints_in

AWKWARD = 'it\'s $HOME `x` "50%j" ; é'


def test_the_scripts_hold_the_options_and_a_copy_of_the_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = "--partition", "short,long", "--account", "lab-7", "--time", "1-02:00:00", "--cores", 4, "--shards", 20
    assert invoke("slurm", study_file(tmp_path), "--draws", 77, *options).exit_code == 0
    folder = tmp_path / "study-results/slurm"
    for name in "solve", "merge":
        lines = (folder / f"{name}.sbatch").read_text().splitlines()
        for option in "partition=short,long", "account=lab-7", "time=1-02:00:00", "cpus-per-task=4":
            assert f"#SBATCH --{option}" in lines
        assert ("#SBATCH --array=0-19" in lines) == (name == "solve")
    assert "77 draws" in invoke("check", folder / "study.toml").stdout
    assert invoke("slurm", "study.toml").exit_code == 0
    (folder / "submit.sh").write_text("mine")
    assert "a file of yours" in invoke("slurm", "study.toml").stderr


@pytest.mark.skipif("ODESWEEP_TEST_SLURM" not in os.environ, reason="needs Slurm: run `.ci/slurm make test` as root")
def test_an_array_and_its_merge_on_a_real_slurm(tmp_path):
    out, study = tmp_path / AWKWARD, study_file(tmp_path, prcc=None)
    assert invoke("slurm", study, "--out", out, "--shards", 3, "--partition", "test", "--time", 5).exit_code == 0

    def submit(*shards):
        subprocess.run(["bash", out / "slurm/submit.sh", *shards], check=True)
        wait_until(lambda: not subprocess.run(["squeue", "-h"], capture_output=True, check=True).stdout, 300)

    submit("0,2")
    assert len(checkpoints_in(out)) == 2
    (log,) = out.glob("slurm/merge-*.log")
    assert "submit.sh' 1\n" in log.read_text()
    submit()
    assert (out / "report.html").exists()
    assert len(list(out.glob("slurm/solve-*.log"))) == 5
    np.testing.assert_equal(contents(out), contents(write(tmp_path, study)))
