import os

import pytest

from odesweep.engine.machine import resources
from odesweep.engine.machine.resources import available_cores, available_memory


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(48), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    for name in "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE":
        monkeypatch.delenv(name, raising=False)

    def with_files(groups, files):
        for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
            path = (tmp_path / "sys/fs/cgroup" / name).resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text + "\n")
        return tmp_path

    return with_files


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 48),
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/elsewhere", {"cpu.max": "50000 100000"}, 1),
        (
            "3:cpu,cpuacct:/a",
            {"cpu,cpuacct/a/cpu.cfs_quota_us": "400000", "cpu,cpuacct/a/cpu.cfs_period_us": "100000"},
            4,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 48),
    ],
)
def test_cgroup_quotas(machine, groups, files, cores):
    assert available_cores(machine(groups, files)) == cores


def test_slurm(machine, monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "16")
    assert available_cores(tmp_path) == 16
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    assert available_cores(tmp_path) == 6


def test_memory(machine):
    assert available_memory(machine("0::/job", {"job/memory.max": "1000000", "memory.max": "max"})) == 1e6


@pytest.mark.parametrize(
    ("own", "ranks", "slurm", "share"),
    [
        (range(8), [range(8)] * 4, None, 2),
        (range(8), [range(8)] * 16, None, 1),
        (range(4), [range(4), range(4, 8)], None, 4),
        (range(4), [range(4), range(4), range(4, 8), range(4, 8)], None, 2),
        (range(64), [range(64)] * 2, "6", 3),
    ],
)
def test_ranks_share_their_node(monkeypatch, tmp_path, own, ranks, slurm, share):
    monkeypatch.setattr(resources, "allowed_cores", lambda: set(own))
    monkeypatch.setattr(os, "environ", {"SLURM_CPUS_ON_NODE": slurm} if slurm else {})
    assert resources.share_of_node(list(map(set, ranks)), tmp_path) == share
