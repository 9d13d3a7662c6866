"""Limits on memory and processors, from made-up /proc and /sys trees and from real rlimits."""

import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest

import funnystrom as fn
from funnystrom._support import checks
from funnystrom_core import limits, threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cgroups and /proc are Linux's")

MB = 10**6
MACHINE = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
PROCESSORS = 64
V1_UNLIMITED = 9223372036854771712


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lay out /proc/self/cgroup, mounts as (root, folder, type, options), and cgroup files."""

    def lay_out(cgroup, mounts, files):
        lines = ["22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        for root, folder, kind, options in mounts:
            point = str(tmp_path / folder).replace(" ", r"\040")
            lines.append(f"30 22 0:26 {root} {point} rw shared:4 - {kind} cgroup rw,{options}")
        files = {"proc/cgroup": cgroup, "proc/mountinfo": "\n".join(lines), **files}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(PROCESSORS))
    limits._forget()
    yield lay_out
    limits._forget()


V2 = [("/", "sys", "cgroup2", "nsdelegate")]
SYSTEMS = {
    "version 2, the least over the ancestors": (
        "0::/slurm/job:7/step",
        V2,
        {
            "sys/slurm/memory.max": 900 * MB,
            "sys/slurm/cpu.max": "250000 100000",
            "sys/slurm/job:7/memory.max": 300 * MB,
            "sys/slurm/job:7/cpu.max": "800000 100000",
            "sys/slurm/job:7/step/memory.max": "max",
            "sys/slurm/job:7/step/cpu.max": "max 100000",
            "sys/slurm/other/memory.max": MB,
        },
        (300 * MB, 3),
    ),
    "version 2, in a namespace": (
        "0::/",
        V2,
        {"sys/memory.max": 300 * MB, "sys/cpu.max": "10000 100000"},
        (300 * MB, 1),
    ),
    "version 1 beside version 2": (
        "5:cpuset:/other\n4:memory:/job/step\n2:cpu,cpuacct:/batch/job\n0::/",
        [
            ("/", "cpuset", "cgroup", "cpuset"),
            ("/", "my memory", "cgroup", "memory"),
            ("/", "cpu", "cgroup", "cpu,cpuacct"),
            *V2,
        ],
        {
            "my memory/memory.limit_in_bytes": V1_UNLIMITED,
            "my memory/job/step/memory.limit_in_bytes": 300 * MB,
            "my memory/other/memory.limit_in_bytes": MB,
            "cpu/batch/cpu.cfs_quota_us": 200000,
            "cpu/batch/cpu.cfs_period_us": 50000,
            "cpu/batch/job/cpu.cfs_quota_us": -1,
            "cpu/batch/job/cpu.cfs_period_us": 100000,
            "cpu/other/cpu.cfs_quota_us": 100000,
            "cpu/other/cpu.cfs_period_us": 100000,
        },
        (300 * MB, 4),
    ),
    "version 1, with the limit above the mounted part": (
        "4:memory:/pod/container",
        [("/pod/container", "sys", "cgroup", "memory")],
        {
            "sys/memory.limit_in_bytes": V1_UNLIMITED,
            "sys/memory.stat": f"cache 0\nhierarchical_memory_limit {300 * MB}\nrss 0",
            "memory.limit_in_bytes": MB,
        },
        (300 * MB, PROCESSORS),
    ),
    "a mount of another cgroup": (
        "0::/job",
        [("/job2", "sys", "cgroup2", "nsdelegate")],
        {"sys/memory.max": MB},
        (MACHINE, PROCESSORS),
    ),
    "outside the namespace": ("0::/../job", V2, {"sys/memory.max": MB}, (MACHINE, PROCESSORS)),
    "more than the machine has": (
        "0::/",
        V2,
        {"sys/memory.max": 2 * MACHINE, "sys/cpu.max": "9900000 100000"},
        (MACHINE, PROCESSORS),
    ),
    "lines of no known form": ("nonsense", V2, {"proc/mountinfo": "a - b"}, (MACHINE, PROCESSORS)),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_limits_come_from_the_process_s_own_cgroups(system, name):
    *layout, wanted = SYSTEMS[name]
    system(*layout)
    assert (checks.memory_size(), limits.processors()) == wanted


def test_without_proc_the_machine_is_the_limit(system):
    assert limits.memory() == (MACHINE, "this machine has")
    assert limits.processors() == PROCESSORS


def test_a_call_is_refused_in_the_name_of_its_cgroup(system):
    system("0::/job", V2, {"sys/job/memory.max": MB})
    with pytest.raises(MemoryError, match=r"MB of memory, and the cgroup .* allows 1\.0 MB; lower"):
        fn.nystrom(np.eye(500), 400)


def test_a_quota_holds_the_threads_even_under_a_higher_cap(system):
    system("0::/", V2, {"sys/cpu.max": "100000 100000"})
    assert threads.count() == 1
    with fn.threads(8):
        assert threads.count() == 1


def test_a_new_affinity_is_noticed(system, monkeypatch):
    assert limits.processors() == PROCESSORS
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 5, 6})
    assert limits.processors() == 3


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_files_are_read_once_and_again_after_a_fork(system):
    system("0::/", V2, {"sys/memory.max": 300 * MB, "sys/cpu.max": "4 1"})
    assert (checks.memory_size(), limits.processors()) == (300 * MB, 4)
    system("0::/child", V2, {"sys/child/memory.max": 200 * MB, "sys/child/cpu.max": "3 1"})
    assert (checks.memory_size(), limits.processors()) == (300 * MB, 4)
    with multiprocessing.get_context("fork").Pool(1) as child:
        assert child.apply_async(checks.memory_size).get(60) == 200 * MB
        assert child.apply_async(limits.processors).get(60) == 3


UNDER_A_LIMIT = """
import re, resource, sys
import numpy as np, pytest, scipy.sparse
import funnystrom as fn
from funnystrom._support.checks import memory_size

name, field, option = sys.argv[1:]
A = scipy.sparse.eye_array(100_000, format="csr")
unlimited = memory_size()
held = [np.empty(10**8, "u1")]
assert memory_size() == unlimited

mapped = 1024 * int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
kind = getattr(resource, name)
resource.setrlimit(kind, (mapped + 3 * 10**8, resource.getrlimit(kind)[1]))
assert memory_size() == pytest.approx(3e8, abs=1e7)
held.append(np.empty(10**8, "u1"))
assert memory_size() == pytest.approx(2e8, abs=1e7)
with pytest.raises(MemoryError, match=f"ulimit {option}. leaves"):
    fn.nystrom(A, 500, method="gaussian")
"""


@pytest.mark.parametrize("limit", [("RLIMIT_AS", "VmSize", "-v"), ("RLIMIT_DATA", "VmData", "-d")])
def test_memory_in_use_counts_only_under_an_rlimit_which_may_be_set_late(limit):
    subprocess.run([sys.executable, "-c", UNDER_A_LIMIT, *limit], check=True)
