import importlib.util
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
needs_mpi = (
    not (MPIEXEC and importlib.util.find_spec("mpi4py")) and "FASTREG_NEED_MPI" not in os.environ
)
pytestmark = [pytest.mark.long, pytest.mark.skipif(needs_mpi, reason="needs mpi4py and mpiexec")]


def run(ranks, script, *arguments, first=()):
    """`first` is a command that starts the first rank."""
    program = [sys.executable, "-m", "mpi4py", ROOT / script, *arguments]
    command = [MPIEXEC, "-n", "1", *first, *program]
    command += [":", "-n", str(ranks - 1), *program] * (ranks > 1)
    # Ranks that wait for each other must give up their cores, since there may be too few.
    env = os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_split_rows_give_the_serial_results(ranks):
    assert run(ranks, "tests/mpi_program.py").count("passed") == ranks


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names one of OpenBLAS's x86 kernels")
def test_ranks_that_round_differently_give_them_too():
    older = ["env", "OPENBLAS_CORETYPE=Nehalem"]
    assert run(2, "tests/mpi_program.py", first=older).count("passed") == 2


def test_separate_communicators_share_the_cores_and_keep_a_lower_limit(tmp_path):
    (tmp_path / "program.py").write_text("""
import numpy as np, threadpoolctl, fastreg as fr
from fastreg._core import threads
from mpi4py import MPI
world = MPI.COMM_WORLD
fr.distributed.RowBlock(np.eye(3), world.Split(world.rank))
assert world.allreduce(threads.threads_for(1e18)) <= max(2, threads.usable_cpus())
pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
assert world.rank or {pool["num_threads"] for pool in pools} == {1}
""")
    for ranks in (1, 2):
        run(ranks, tmp_path / "program.py", first=["env", "OPENBLAS_NUM_THREADS=1"])


def test_example():
    output = run(2, "examples/distributed_tomography.py", "--size", "16")
    assert float(output.split("error ")[1].split(",")[0]) < 0.2
