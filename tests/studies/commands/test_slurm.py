"""`.ci/slurm` starts a one-node cluster for these. They never submit to any other."""

import os
import re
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
    assert "a file that you wrote" in invoke("slurm", "study.toml").stderr


def test_memory_follows_the_cores_the_model_and_the_method(tmp_path):
    def megabytes(*options, **changes):
        assert invoke("slurm", study_file(tmp_path, **changes), "--out", tmp_path / "out", *options).exit_code == 0
        return int(re.search(r"--mem=(\d+)M", (tmp_path / "out/slurm/solve.sbatch").read_text())[1])

    large = {"model": "malaria-age", "vary": None, "design": None, "prcc": None, "keep": None, "outputs": {"x": "R0"}}
    assert megabytes("--cores", 64) > 64 * 100
    assert megabytes() < megabytes(**large, solver={"method": "dopri5"}) < megabytes(**large)


def test_an_array_too_large_for_the_cluster_is_not_submitted(tmp_path):
    for name, text in (
        ("scontrol", 'echo "MaxArraySize            = 11"'),
        ("sbatch", f'echo "$@" >>{tmp_path}/sent; echo 7'),
    ):
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    def submit(shards, *again):
        invoke("slurm", study_file(tmp_path), "--out", tmp_path / "out", "--shards", shards, "--at-once", 3)
        env = {"PATH": f"{tmp_path}:/usr/bin:/bin"}
        return subprocess.run(
            ["bash", tmp_path / "out/slurm/submit.sh", *again], env=env, capture_output=True, text=True
        )

    assert "MaxArraySize is 11" in submit(12).stderr and not (tmp_path / "sent").exists()
    assert submit(11, "2,5").returncode == 0 and "--array=2,5%3 " in (tmp_path / "sent").read_text()
    lines = (tmp_path / "out/slurm/solve.sbatch").read_text().splitlines()
    assert {"#SBATCH --array=0-10%3", "#SBATCH --open-mode=append"} <= set(lines)


@pytest.mark.skipif("ODESWEEP_TEST_SLURM" not in os.environ, reason="needs Slurm: run `.ci/slurm make test` as root")
def test_an_array_and_its_merge_on_a_real_slurm(tmp_path):
    out, study = tmp_path / AWKWARD, study_file(tmp_path, prcc=None)
    assert (
        invoke(
            "slurm", study, "--out", out, "--shards", 3, "--partition", "test", "--time", 5, "--at-once", 2
        ).exit_code
        == 0
    )

    def submit(*shards):
        subprocess.run(["bash", out / "slurm/submit.sh", *shards], check=True)
        wait_until(lambda: not subprocess.run(["squeue", "-h"], capture_output=True, check=True).stdout, 300)

    invoke("slurm", study, "--out", tmp_path / "many", "--shards", 1002)  # Slurm's own limit is 1001
    assert subprocess.run(["bash", tmp_path / "many/slurm/submit.sh"]).returncode == 2
    submit("0,2")
    assert len(checkpoints_in(out)) == 2
    (log,) = out.glob("slurm/merge-*.log")
    assert "submit.sh' 1\n" in log.read_text()
    submit()
    assert (out / "report.html").exists()
    assert len(list(out.glob("slurm/solve-*.log"))) == 5
    np.testing.assert_equal(contents(out), contents(write(tmp_path, study)))
