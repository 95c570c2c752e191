"""Runs one case of each test marked `parallel` again on three ranks, unless it is `lengthy`."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PATIENT = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}  # a waiting rank of MPICH gives up its core


def test_the_parallel_tests_pass_on_three_ranks():
    command = [shutil.which("mpirun"), "-n", "3", sys.executable, "-m", "mpi4py", "-m", "pytest"]
    command += ["-x", "-v", "-p", "no:cacheprovider", "--first-cases"]
    command += ["-m", "parallel and not lengthy and not nightly"]
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
        env=os.environ | PATIENT, start_new_session=True,
    ) as ranks:  # fmt: skip
        try:
            output, _ = ranks.communicate(timeout=600)
        except subprocess.TimeoutExpired:
            os.killpg(ranks.pid, signal.SIGKILL)
            pytest.fail("The ranks hung:\n" + ranks.communicate()[0][-4000:])
    assert ranks.returncode == 0, output[-8000:]
    assert output.count(" passed, ") == 3, output[-8000:]
