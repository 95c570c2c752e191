"""Long sessions, killed runs and unfriendly machines."""

import gc
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from flows import cavity, stretched_channel

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.hdg.memory import machine_memory

TESTS = Path(__file__).parent


def resident_megabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def free_communicators():
    """How many more MPI will give, counted up to a limit that MPICH's is below."""
    gc.collect()
    made = []
    try:
        while len(made) < 4096:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


@pytest.mark.parametrize("count", [300, pytest.param(3000, marks=pytest.mark.nightly)])
def test_many_solves_leak_nothing(count):
    problem = stretched_channel(cells=2)

    def solve(count):
        for _ in range(count):
            assert problem.solve(height=2).velocity.x.array.max() == pytest.approx(0.5)

    solve(100)
    memory, communicators = resident_megabytes(), free_communicators()
    solve(count)
    assert resident_megabytes() - memory < 5 and free_communicators() >= communicators


@pytest.mark.parallel
@pytest.mark.lengthy
def test_dropped_problems_free_their_communicators():
    def build(count):
        for _ in range(count):
            stretched_channel(cells=2).solve(height=2).trace  # noqa: B018
            gc.collect()

    build(2)
    before = free_communicators()
    build(6)
    assert free_communicators() >= before


V1, V2 = "memory/{}/memory.limit_in_bytes".format, "{}/memory.max".format
JOB, UNLIMITED = "system.slice/slurmstepd.scope/job_7", 2**63 - 4096


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        pytest.param(
            f"0::/{JOB}/step_0/user/task_1",
            {V2(JOB): 4000, V2(f"{JOB}/step_0"): 5000, V2(f"{JOB}/step_0/user/task_1"): "max"}
            | {V2(f"{JOB}/step_1"): 1000},
            id="Slurm, version 2",
        ),
        pytest.param(
            "5:cpu,cpuacct:/other\n4:memory:/slurm/uid_1/job_7/step_0/task_1\n0::/",
            {V1("."): UNLIMITED, V1("slurm/uid_1/job_7"): 5000, V1("other"): 1000}
            | {V1("slurm/uid_1/job_7/step_0"): 4000},
            id="Slurm, version 1",
        ),
        pytest.param("0::/", {V2("."): 4000}, id="container, version 2"),
        pytest.param("4:memory:/docker/a:b", {V1("."): 4000}, id="container, version 1"),
    ],
)
def test_the_tightest_enclosing_memory_limit_counts(tmp_path, membership, limits):
    assert machine_memory(tmp_path) == os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert machine_memory(tmp_path) == 4000


def python(script, **environment):
    environment = os.environ | {"PYTHONPATH": str(TESTS)} | environment
    command = [sys.executable, "-c", "from flows import *\n" + script]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def test_a_run_works_with_a_read_only_home_folder():
    script = "print(hp.solve_pgd(stretched_channel()).output('flow', height=2))"
    with python(script, HOME="/proc", XDG_CACHE_HOME="/proc/.cache") as process:  # even for root
        assert float(process.communicate(timeout=120)[0]) == pytest.approx(8 / 12, rel=1e-5)


def test_a_killed_run_resumes_to_the_same_model(tmp_path):
    with python(f"hp.solve_pgd(cavity(), tol=1e-6, checkpoint={str(tmp_path)!r})") as process:
        while not (tmp_path / "step-0002.npz").exists() and process.poll() is None:
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed, whole = (hp.solve_pgd(cavity(), tol=1e-6, checkpoint=at) for at in (tmp_path, None))
    assert resumed.report.history["modes"] == whole.report.history["modes"]
    at = {"height": 1.9, "bend": 0.2}
    assert resumed.output("drag", **at) == pytest.approx(whole.output("drag", **at), rel=1e-10)
