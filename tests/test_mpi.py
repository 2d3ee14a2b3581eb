import importlib.util
import os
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
pytestmark = pytest.mark.skipif(needs_mpi, reason="needs mpi4py and mpiexec")


def run(ranks, script, *arguments):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py", ROOT / script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_split_rows_give_the_serial_results(ranks):
    assert run(ranks, "tests/mpi_program.py").count("passed") == ranks


def test_example():
    output = run(2, "examples/distributed_tomography.py", "--size", "16")
    assert float(output.split("error ")[1].split(",")[0]) < 0.2
