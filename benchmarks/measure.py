"""Timing, and the study that the benchmarks share."""

import os
import platform
import subprocess
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

from odesweep.engine.machine.resources import available_cores
from odesweep.engine.reading.document import read_document
from odesweep.kernels.jit import cpu

STUDY = Path(__file__).with_name("million-draws.toml")


def study(**changes):
    return {key: value for key, value in (read_document(STUDY)[0] | changes).items() if value is not None}


def describe_machine(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", *packages))
    print(f"{cpu.target()[0]}, {cpu.register_width()} doubles a register, {available_cores()} cores")
    print(f"Python {platform.python_version()}, {versions}\n")


def in_turns(calls, rounds):
    """Seconds for each call in each round. Taking turns exposes all to the same load on a shared machine."""
    for call in calls.values():
        call()
    seconds = {name: np.empty(rounds) for name in calls}
    for turn in range(rounds):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            seconds[name][turn] = time.perf_counter() - began
    return seconds


def command(*arguments, **options):
    """Seconds and peak megabytes of a child process."""
    began = time.perf_counter()
    child = subprocess.Popen(list(map(str, arguments)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"failed: {arguments}")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if platform.system() == "Darwin" else 976.6)


def verdict(label, value, target, unit="times", at_most=False):
    met = value <= target if at_most else value >= target
    print(
        f"{label}: {value:.4g} {unit} (target {'at most ' if at_most else ''}{target:g}: {'met' if met else 'MISSED'})"
    )
