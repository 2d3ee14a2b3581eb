"""The plan as data, the terms that it takes, and the direction of every call."""

import dataclasses
import math
import sys
import tomllib
from pathlib import Path

import automatic_calls
import cvxpy as cp
import numpy as np
import pytest
from routes import ROUTES, forced
from support import ROOT, Bare, D, noisy

import fastreg as fr
from fastreg._plan.first import plan
from fastreg._pose.job import read_jobs, read_settings
from fastreg._pose.preconditioner import preconditioned
from fastreg._pose.problem import pose
from fastreg._problem.losses.huber import Huber
from fastreg._problem.losses.power import Power
from fastreg._report import result_of

A, B, *_ = noisy("tomo", 20, 0.01)
LARGE = fr.operators.parallel_beam((64, 64), np.arange(10) * np.pi / 10)
NEWTON = ["reweighted Newton with Cholesky", "reweighted Newton with QR"]


def job_for(A, lam, method="auto", stop="converged", preconditioner=None, **posed):
    problems = pose(A, np.ones(A.shape[0], getattr(A, "dtype", float)), **posed)
    jobs, rule = read_jobs(problems, lam, method, read_settings(), stop)
    (job,) = preconditioned(jobs, preconditioner)
    return job._replace(needs=rule and rule.needs)


@pytest.mark.parametrize(
    ("job", "methods"),
    [
        (job_for(D(30), 1), ["SVD"]),
        (job_for(D(30).astype("f"), 1), ["SVD", "pivoted QR"]),
        (job_for(Bare(A), 1), ["LSQR", "pivoted QR"]),
        (job_for(Bare(A), "auto"), ["hybrid LSQR", "SVD", "pivoted QR"]),
        (job_for(A, 0, "lsqr", "auto"), ["LSQR"]),
        (job_for(A, 1, "gmres"), ["hybrid GMRES", "pivoted QR"]),
        (
            job_for(LARGE, 1, L=D(4096), preconditioner="jacobi"),
            ["preconditioned CG", "LSQR in standard form"],
        ),
        (job_for(fr.problems.tomo(64).A.astype("f"), 1, "krylov"), ["LSQR", "LSQR in float64"]),
        (job_for(A, 1, bounds=(0, 1)), ["projected Newton with LSQR", "active set with QR"]),
        (job_for(A, 1, misfit=Power(1)), ["primal-dual", *NEWTON]),
        (job_for(LARGE, 1, misfit=Huber(1)), ["reweighted Newton with CG"]),
        (job_for(D(30), 1, loss=Power(1)), ["working sets with dual Newton", *NEWTON]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_the_plan_is_a_list_that_solves_nothing(job, methods):
    with Calls() as calls:
        routes = list(plan(job))
    assert [route.method for route in routes] == methods
    assert all(
        f"method={route.method!r}, reason={route.reason!r}" in str(routes) for route in routes
    )
    assert not calls.names & {"solve", "view", "advance"}


class OnlyProximal(Huber):
    has_curvature = False

    def smoothed(self, t, weight):
        raise NotImplementedError

    def in_units(self, unit):
        return OnlyProximal(self.threshold / unit)


@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", [Huber, OnlyProximal])
@pytest.mark.parametrize(("p", "bounds"), [(2, None), (2, (0, 2)), (1, None)])
def test_a_term_is_any_map_with_any_loss(p, bounds, kind, route):
    (A, b, *_), x = noisy("tomo", 6, 0.05), cp.Variable(36)
    (problem,) = pose(A, b, L=D(36), loss=kind(0.1), misfit=Power(p), bounds=bounds, prior=0.1)
    with forced(route):
        result = result_of(*read_jobs([problem], 2, "auto", read_settings(rtol=1e-4)))
    penalty = cp.sum(cp.huber(cp.diff(x), 0.1))
    objective = cp.sum(cp.abs(A @ x - b) ** p) + 4 * penalty
    limits = [] if bounds is None else [x >= bounds[0], x <= bounds[1]]
    least = cp.Problem(cp.Minimize(objective), limits).solve(solver=cp.CLARABEL)
    x.value = result.x
    assert result.converged and -1e-7 < objective.value / least - 1 < 1e-4
    assert result.solution_norm**2 == pytest.approx(penalty.value, 1e-8)
    assert kind is Huber or result.plan.method == "primal-dual"


def test_lam_is_chosen_for_such_a_term():
    A, _, truth = fr.problems.gravity(60, example=3)
    b = fr.problems.add_noise(A @ truth, 0.001)
    (problem,) = pose(A, b, L=D(60))
    problem = dataclasses.replace(
        problem, terms=(dataclasses.replace(problem.terms[0], loss=Huber(0.01)),)
    )
    errors = {
        lam: np.linalg.norm(
            result_of(*read_jobs([problem], lam, "auto", read_settings())).x - truth
        )
        for lam in ("auto", *np.geomspace(0.01, 10, 10))
    }
    assert errors["auto"] < 1.5 * min(errors.values())


class Calls:
    """The names of the package's functions that run, and the calls that go up a layer.

    Maps and problems below the methods hold functions as values, and so do not count as callers.
    """

    def __enter__(self):
        contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
        layers = [layer.split(" | ") for layer in contract["contracts"][0]["layers"]]
        layers = layers[: layers.index(["_methods"]) + 1]
        self.depths = {name: depth for depth, names in enumerate(layers) for name in names}
        self.package, self.names, self.upward = Path(fr.__file__).parent, set(), set()
        self.known = {}
        sys.setprofile(self.hear)
        return self

    def __exit__(self, *error):
        sys.setprofile(None)

    def depth(self, frame):
        if (file := frame.f_code.co_filename) not in self.known:
            path = Path(file)
            inside = path.is_relative_to(self.package)
            layer = path.relative_to(self.package).parts[0].removesuffix(".py") if inside else ""
            self.known[file] = self.depths.get(layer)
        return self.known[file]

    def hear(self, frame, event, _):
        if event != "call" or (depth := self.depth(frame)) is None:
            return
        self.names.add(frame.f_code.co_name)
        caller = frame.f_back
        while caller and self.depth(caller) is None:
            caller = caller.f_back
        if caller and self.depth(caller) > depth:
            self.upward.add((caller.f_code.co_qualname, frame.f_code.co_qualname))


FIRST_OF_EACH = {name.split(": ")[0]: name for name in reversed(automatic_calls.NAMES)}


@pytest.mark.parametrize("name", [name for name in FIRST_OF_EACH.values() if "scan" not in name])
@pytest.mark.long
def test_no_call_goes_up_a_layer(name):
    with Calls() as calls:
        automatic_calls.run(name)
    assert "finish" in calls.names and not calls.upward


def test_an_upward_call_would_be_seen():
    def rule(view):
        return fr.tikhonov(np.eye(2), [1, 1], lam=1).lam

    with Calls() as calls:
        assert math.isclose(fr.tikhonov(A, B, lam=rule).lam, 1)
    assert ("OwnRule.__call__", "tikhonov") in calls.upward


def test_a_path_takes_two_lams_that_differ_by_rounding_for_one(monkeypatch):
    from fastreg._methods.convex.path import Path

    def centre_on(self, centre, needs, original=Path.centre_on):
        self.at(np.nextafter(centre, np.inf))
        original(self, centre, needs)

    A, b, _ = fr.problems.gravity(40)
    stated = {"lam": "discrepancy", "sigma": 1e-4}
    expected = fr.total_variation(A, b, 40, **stated).lam
    monkeypatch.setattr(Path, "centre_on", centre_on)
    assert fr.total_variation(A, b, 40, **stated).lam == pytest.approx(expected, 0.01)
