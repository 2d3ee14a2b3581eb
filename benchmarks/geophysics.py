"""Gauss-Newton on the forward models of SimPEG and pyGIMLi, beside their own inversions.

Forward models are costly, so the figures are counts of calls. Each line is one draw of the noise.
"""

import argparse
import contextlib
import io
import logging
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from timing import peer

import fastreg as fr


def counted(counts: Counter, name: str, function: Callable) -> Callable:
    def call(*arguments: Any, **keywords: Any) -> Any:
        counts[name] += 1
        return function(*arguments, **keywords)

    return call


def show(name: str, model: np.ndarray, truth: np.ndarray, chi2: float, counts: Counter) -> None:
    error = np.sqrt(np.mean(np.log(model / truth) ** 2))
    listed = ", ".join(f"{count} {what}" for what, count in sorted(counts.items()))
    print(f"  {name:<24}rms log error {error:.3f}, chi2 {chi2:.2f}; {listed}", flush=True)


def sounding(seed: int) -> None:
    """25 Wenner readings with 2.5 % noise over three layers, inverted for 26."""
    if not (simpeg := peer("simpeg")):
        return
    import discretize
    from simpeg.electromagnetics.static import resistivity as dc

    sources = []
    for a in np.linspace(20, 500, 25):
        A, M, N, B = (np.array([place * a, 0, 0]) for place in (-1.5, -0.5, 0.5, 1.5))
        receiver = dc.receivers.Dipole(M, N, data_type="apparent_resistivity")
        sources.append(dc.sources.Dipole([receiver], A, B))
    survey, thicknesses = dc.Survey(sources), 5 * np.logspace(0, 1, 25)
    tops = np.append(0, np.cumsum(thicknesses))
    truth = np.select([tops < 100, tops < 200], [1e3, 4e3], 2e2)
    simulation = dc.Simulation1DLayers(
        survey=survey, rhoMap=simpeg.maps.ExpMap(nP=26), thicknesses=thicknesses
    )
    clean = simulation.dpred(np.log(truth))
    sigma, start = 0.025 * clean, np.full(26, np.log(2e2))
    b = clean + sigma * np.random.default_rng(seed).standard_normal(25)

    counts = Counter()
    fields = simulation.fields
    simulation.fields = counted(counts, "forward calls", fields)
    for name in ("Jvec", "Jtvec"):
        setattr(simulation, name, counted(counts, "products", getattr(simulation, name)))

    def chi2(model: np.ndarray) -> float:
        return np.mean(((simulation.dpred(model, f=fields(model)) - b) / sigma) ** 2)

    misfit = simpeg.data_misfit.L2DataMisfit(
        simpeg.Data(survey, b, standard_deviation=sigma), simulation
    )
    mesh = discretize.TensorMesh([np.ones(26)])
    penalty = simpeg.regularization.WeightedLeastSquares(mesh, alpha_s=1e-4, reference_model=start)
    optimizer = simpeg.optimization.InexactGaussNewton(maxIter=30)
    directives = [
        simpeg.directives.BetaEstimate_ByEig(beta0_ratio=1, random_seed=0),
        simpeg.directives.BetaSchedule(coolingFactor=5, coolingRate=1),
        simpeg.directives.TargetMisfit(),
    ]
    problem = simpeg.inverse_problem.BaseInvProblem(misfit, penalty, optimizer)
    with contextlib.redirect_stdout(io.StringIO()):
        model = simpeg.inversion.BaseInversion(problem, directives).run(start)
    show("SimPEG", np.exp(model), truth, chi2(model), counts)

    latest = {}

    def forward(model: np.ndarray) -> np.ndarray:
        latest["fields"] = simulation.fields(model)
        return simulation.dpred(model, f=latest["fields"])

    def jacobian(model: np.ndarray) -> LinearOperator:
        return LinearOperator(
            (25, 26),
            lambda v: simulation.Jvec(model, v.ravel(), f=latest["fields"]),
            lambda v: simulation.Jtvec(model, v.ravel(), f=latest["fields"]),
            dtype=float,
        )

    for lam in ("discrepancy", "auto"):
        counts.clear()
        L = fr.operators.difference(26)
        result = fr.gauss_newton(forward, b, start, jac=jacobian, lam=lam, L=L, sigma=sigma)
        counts[f"steps, {result.status.value}"] = result.iterations
        show(f"fastreg, {lam}", np.exp(result.x), truth, chi2(result.x), counts)


def crosshole(seed: int) -> None:
    """100 first arrivals between two boreholes, with bent rays, inverted for 15 x 20 cells."""
    if not (pg := peer("pygimli")):
        return
    from pygimli.physics import traveltime

    pg.setLogLevel(logging.ERROR)
    depths = np.linspace(-1, -19, 10)
    scheme = traveltime.createCrossholeData(
        np.column_stack([np.repeat([0, 15.0], 10), np.tile(depths, 2)])
    )
    mesh = pg.createGrid(np.linspace(0, 15, 16), np.linspace(-20, 0, 21))
    x, z = np.array(mesh.cellCenters())[:, :2].T
    velocity = 1000 + 600 * (np.hypot(x - 9, z + 6) < 3) - 350 * (np.hypot(x - 6, z + 14) < 3)
    data = traveltime.simulate(
        mesh,
        scheme,
        1 / velocity,
        secNodes=5,
        noiseLevel=0.003,
        noiseAbs=2e-5,
        seed=seed + 1,
        verbose=False,
    )
    b, sigma = np.array(data["t"]), np.array(data["err"])

    counts = Counter()
    manager = traveltime.TravelTimeManager(data)
    model = manager.fop
    for name, label in (("response", "forward calls"), ("createJacobian", "Jacobians")):
        setattr(model, name, counted(counts, label, getattr(model, name)))
    theirs = manager.invert(
        data, mesh=mesh, secNodes=3, lam=100, zWeight=1, useGradient=False, verbose=False
    )
    show("pyGIMLi", np.array(theirs), velocity, manager.inv.chi2(), counts)

    def jacobian(slowness: np.ndarray) -> sp.csr_array:
        model.createJacobian(pg.Vector(slowness))
        return sp.csr_array(pg.utils.sparseMatrix2coo(model.jacobian()))

    order = np.array(model.paraDomain.cellMarkers())
    stated = {
        "L": sp.csr_array(
            pg.utils.sparseMatrix2coo(model.createConstraints() or model.constraints())
        ),
        "sigma": sigma,
    }
    for lam in ("discrepancy", "auto", 10):
        counts.clear()
        result = fr.gauss_newton(
            lambda slowness: np.array(model.response(pg.Vector(slowness))),
            b,
            np.full(len(x), 1e-3),
            jac=jacobian,
            lam=lam,
            transform="log",
            **stated,
        )
        counts[f"steps, {result.status.value}"] = result.iterations
        show(
            f"fastreg, {lam}",
            1 / result.x[order],
            velocity,
            result.residual_norm**2 / len(b),
            counts,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for case in (sounding, crosshole):
        print(case.__doc__)
        for seed in range(args.draws):
            case(seed)
