"""Two MPI ranks against one, each with one thread, beside pylops-mpi's CGLS."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict

from timing import peak_megabytes, peer

SIZE, STEPS = 48, 50


def one_run() -> None:
    from distributed_tomography import survey
    from mpi4py import MPI

    import fastreg as fr

    comm = MPI.COMM_WORLD
    A, b, _ = survey(SIZE, comm)
    block = fr.distributed.RowBlock(A, comm)

    def timed(run: object) -> float:
        comm.Barrier()
        start = time.perf_counter()
        run()
        comm.Barrier()
        return time.perf_counter() - start

    figures = {"fastreg, s": timed(lambda: fr.lsqr(block, b, stop=None, maxiter=STEPS))}
    figures["fastreg, MB a rank"] = max(comm.allgather(peak_megabytes()))
    figures["A, MB a rank"] = max(comm.allgather(12e-6 * A.nnz))
    if theirs := peer("pylops_mpi"):
        import pylops

        stack = theirs.MPIVStack([pylops.MatrixMult(A)])
        y = theirs.DistributedArray(block.shape[0], local_shapes=comm.allgather(b.shape))
        x = theirs.DistributedArray(block.shape[1], partition=theirs.Partition.BROADCAST)
        y[:], x[:] = b, 0
        figures["pylops-mpi, s"] = timed(lambda: theirs.cgls(stack, y, x, niter=STEPS, tol=0))
    if comm.rank == 0:
        print(json.dumps(figures))


def main() -> None:
    runs: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for ranks in (1, 2) * 3:
        command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--rank"]
        lines = subprocess.check_output(command, env=environment, text=True).splitlines()
        for name, value in json.loads(next(line for line in lines if "{" in line)).items():
            runs[name][ranks].append(value)
    peer("pylops_mpi")
    print(f"{STEPS} steps on a {SIZE}^3 volume: one rank, two ranks, and their ratio")
    for name, values in runs.items():
        one, two = (statistics.median(values[ranks]) for ranks in (1, 2))
        print(f"  {name:<22}{one:9.2f}{two:9.2f}{one / two:7.2f} x")


if __name__ == "__main__":
    one_run() if "--rank" in sys.argv else main()
