import json
import random
import shutil
import sys
import uuid

import numpy as np
import pytest
from helpers import ROOT, one_state, python

from odesweep import simulate
from odesweep.kernels.jit import cache

SCRIPT = """
import json, sys, odesweep
from odesweep.kernels.jit import cpu
model = odesweep.Model(states={"x": 1}, equations={"x": sys.argv[1]})
run = odesweep.simulate(model, {"x": [1, 2, 3]}, [1], rtol=1e-9)
print(json.dumps([run["x"][0, 0], "numba" in sys.modules, cpu.register_width()]))
"""


def in_new_process(rate, **options):
    done = python("-c", SCRIPT, rate, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_changed_equation_meets_a_new_kernel_without_numba():
    simulate(one_state("-x"), times=[1], rtol=1e-9)
    for rate in 0.25, 0.2500001:
        value, imported_numba, _ = in_new_process(f"-{rate} * x")
        assert value == pytest.approx(np.exp(-rate), rel=1e-8)
        assert not imported_numba


@pytest.mark.slow
def test_a_changed_solver_meets_a_new_kernel(tmp_path):
    in_new_process("-x")
    shutil.copytree(ROOT / "odesweep", tmp_path / "odesweep")
    with (tmp_path / "odesweep/kernels/loops/steppers/taylor.py").open("a") as source:
        source.write(f"# changed {uuid.uuid4()}\n")
    assert in_new_process("-x", cwd=tmp_path)[1]


@pytest.mark.parametrize("env", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_ENABLE_AVX": "0"}])
def test_a_cpu_with_no_wide_vectors(env):
    value, _, width = in_new_process("-x * (floor(t) + tanh(20 + x))", env=env)
    assert (value, width) == (pytest.approx(np.exp(-1), rel=1e-8), 2)


def test_entries_are_reused_and_damaged_ones_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("ODESWEEP_CACHE_DIR", str(tmp_path))
    assert cache.fetch("name", lambda: b"first") == b"first"
    assert cache.fetch("name", lambda: b"second") == b"first"
    (entry,) = tmp_path.iterdir()
    for damage in b"", entry.read_bytes()[:-1], entry.read_bytes()[:-1] + b"?":
        entry.write_bytes(damage)
        assert cache.fetch("name", lambda: b"rebuilt") == b"rebuilt"


def test_a_cache_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ODESWEEP_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert cache.fetch("name", lambda: b"built") == b"built"


def test_a_terminal_is_told_of_compiling_and_a_log_is_not(capsys, monkeypatch):
    simulate(one_state("-0.4812 * x"), times=[1])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    simulate(one_state(f"-{random.SystemRandom().random()} * x"), times=[1])
    shown, rubbed, _ = capsys.readouterr().err.split("\r")
    assert (shown, rubbed) == ("Compiling...", " " * len(shown))
