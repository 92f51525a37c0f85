import os
import shutil
import signal
import subprocess
import sys

import pytest
from helpers import invoke, odesweep, python, study_file

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "odesweep", "--help")
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "analyze" in done.stdout
    assert "typer" in imported
    assert not imported & {"numba", "scipy", "matplotlib", "numpy", "pandas"}


@pytest.mark.slow
def test_new_check_run_and_analyze_from_the_file_alone(tmp_path):
    assert odesweep("new", "my flu", cwd=tmp_path).returncode == 0
    assert "valid study" in invoke("check", tmp_path / "my flu.toml").stdout
    assert "assumed: gamma" in invoke("check", tmp_path / "my flu-model.toml").stdout
    assert invoke("new", tmp_path / "my flu").exit_code == 2
    done = odesweep("run", tmp_path / "my flu.toml", "--out", tmp_path / "out", "--draws", 300)
    assert done.returncode == 0, done.stderr
    assert "PRCC of peak_day" in done.stdout
    assert "300 draws, 0 failed" in done.stdout
    assert "Solving draws: 300 of 300\n" in done.stderr
    assert "\x1b" not in done.stdout + done.stderr

    (tmp_path / "copy").mkdir()
    shutil.copy(tmp_path / "out/ensemble.h5", tmp_path / "copy")
    for file in tmp_path.glob("*.toml"):
        file.unlink()
    assert invoke("analyze", tmp_path / "copy", "--threads", 1).exit_code == 0
    for name in "prcc.csv", "prcc-time.csv", "report.html":
        assert (tmp_path / "copy" / name).read_bytes() == (tmp_path / "out" / name).read_bytes()


def test_list():
    assert {"sir", "sir-prcc", "malaria-seasonal"} <= set(invoke("list").stdout.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "sir-prc", "--out", "out"], "Did you mean 'sir-prcc'?"),
        (["run", "sir", "--out", "out"], "this is a model"),
        (["run", "study.toml", "--out", "out"], "study.toml, line 4, at time.end: the end (-1) is not after"),
        (["run", "sir-prcc", "--out", "out", "--draws", "0"], "draws"),
        (["run", "sir-prcc", "--out", "out", "--threads", "0"], "threads"),
        (["run", "sir-prcc"], "--out"),
        (["check", "stud.toml"], "Did you mean 'study.toml'?"),
        (["check", "."], "cannot be read"),
        (["analyze", "out"], "no such file"),
        (["status", "out"], "no draws are saved"),
        (["merge", "out"], "no draws are saved"),
        *((["run", "sir-prcc", "--out", "out", "--shard", text], "I from 0") for text in ("4/4", "1", "0/0", "a/b")),
        (["run", "sir-prcc", "--out", "out", "--executor", "dask"], "mpi"),
        (["slurm", "sir-prcc", "--out", "out", "--partition", "a\nrm x"], "--partition"),
        (["slurm", "sir-prcc", "--out", "out", "--time", "2h"], "02:00:00"),
        (["slurm", "sir-prcc", "--out", "out", "--shards", "0"], "shards"),
    ],
)
def test_bad_input_exits_with_2(tmp_path, monkeypatch, arguments, message, no_compiling):
    monkeypatch.chdir(tmp_path)
    study_file(tmp_path, time={"end": -1})
    result = invoke(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


def test_a_run_in_which_every_draw_fails_exits_with_1(tmp_path):
    result = invoke("run", study_file(tmp_path, outputs={"y": "log(-beta)"}), "--out", tmp_path / "out")
    assert result.exit_code == 1
    assert "203 of 203 draws" in result.stderr
    assert "No PRCC" in (tmp_path / "out/report.html").read_text("utf-8")


@posix_only
def test_a_terminal_gets_a_progress_bar(tmp_path):
    import pty

    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "odesweep", "run", study_file(tmp_path, prcc=None), "--out", tmp_path / "out"]
    seen = b""
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as child:
        while b"failed" not in seen and child.poll() is None:
            seen += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    assert "━".encode() in seen
    assert b" s] " not in seen


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_an_interrupt_stops_the_kernel_and_leaves_no_ensemble(tmp_path, number):
    study = study_file(tmp_path, solver={"method": "rk4", "dt": 2e-6}, design={"draws": 10**6})  # days of work
    command = [sys.executable, "-m", "odesweep", "run", study, "--out", tmp_path / "out"]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731  a background shell ignores it
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=restore) as child:
        try:
            next(line for line in child.stderr if "Solving" in line)
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(3)
            child.send_signal(number)
            assert child.wait(60) == 1
        finally:
            child.kill()
        assert child.stderr.read().startswith("Error: interrupted")
    assert not list((tmp_path / "out").glob("ensemble*"))


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupt_that_a_library_disguises(name):
    done = python(
        "-c",
        "import signal\nfrom odesweep.cli.terminal import failures_explained\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"with failures_explained():\n try: signal.raise_signal(signal.{name})\n"
        " except KeyboardInterrupt: raise SystemError from None",
    )
    assert (done.returncode, done.stderr[:18]) == (1, "Error: interrupted")


@posix_only
def test_an_interrupt_that_is_swallowed_comes_again_but_spares_the_tidying():
    code = (
        "import contextlib, signal, time\n"
        "from odesweep.cli.terminal import failures_explained\n"
        "with failures_explained():\n"
        "    try:\n"
        "        with contextlib.suppress(KeyboardInterrupt):\n"
        "            signal.raise_signal(signal.SIGTERM)\n"
        "        time.sleep(60)\n"
        "        print('went on')\n"
        "    finally:\n"
        "        time.sleep(0.5)\n"
        "        print('tidied', flush=True)\n"
    )
    result = python("-c", code)
    assert (result.returncode, result.stdout) == (1, "tidied\n")
    assert result.stderr.startswith("Error: interrupted")
