"""The automatic lam for estimators that are not linear, guided by the linear choice.

The linear choice tells signal from error by their spectra, which holds for any noise. Under bounds
it is made again on the face of the box, where the estimator is linear. For other norms it says how
well the data may be fitted, where cross-validation would take a correlated error for signal.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import norm
from fastreg._methods.convex.denoising import is_picture, least_risk
from fastreg._methods.convex.path import REACH, Path, first_lam, follow_rule, noise_scale
from fastreg._methods.convex.state import Solution
from fastreg._methods.convex.validation import CAP, FOLDS, Validation, with_stated_noise
from fastreg._methods.job import Outcome
from fastreg._problem.losses.power import SQUARES
from fastreg._problem.problem import Problem
from fastreg._problem.terms import plain_norm
from fastreg._records.choice import Choice
from fastreg._rules.automatic import Auto, WhiteAuto, with_candidates
from fastreg._rules.classical import Residual
from fastreg._rules.selectors import is_unanswered, unanswered

# Makes the automatic choice for quadratic problems without bounds.
Guide: TypeAlias = Callable[[Problem, Auto], list[Outcome]]

MOST_FACES = 6
BARRED = 1e-3  # of x: under equalities a barrier holds the unknowns about this far off their bounds
LONGEST_FALL = 4  # of lam from one face to the next, which keeps the faces alike
# White noise cannot be predicted. So if left-out data are predicted this many times better than the
# linear choice fits them, their error is correlated.
TOO_GOOD = 2
# A fit as close as the linear one has no larger a penalty. This is in the penalty's square root.
TOO_ROUGH = 1.5
# Cross-validation mostly ends near this many sigma^2 of the linear solution's penalty for each
# parameter. It starts there, but at most the last factor below the crude guess: steps get slow.
FIRST_PENALTY, FURTHEST_START = 16, 16
# That needs this many data, of which at most this share are parameters.
FEWEST_LED, MOST_FITTED = 1000, 0.9
RISE = 2**0.5  # of lam, as in the last step of cross-validation
SETTLED = 1.3  # a fall by less than this makes no visible difference


def is_coloured(choice: Choice) -> bool:
    """Whether a linear choice found the noise coloured, or left much unfitted in case it is."""
    if choice.noise_kind != "white" or choice.noise_norm is None:
        return choice.noise_kind == "coloured"
    unfitted = np.interp(choice.value, choice.grid, choice.residual_norm)
    return bool(unfitted > TOO_GOOD * choice.noise_norm)


def on_faces(path: Path, choice: Choice, guide: Guide) -> Choice:
    """Lower the unbounded problem's lam for as long as the choice on its face is lower still.

    Bounds take unknowns away, and those that are left need less damping. The kind of noise is
    the one that the whole spectrum showed, since a face's is short.
    """
    objective, problem, lam = path.objective, path.solver.problem, choice.value
    coloured = is_coloured(choice)
    rule = Auto() if coloured else WhiteAuto()
    for _ in range(MOST_FACES if lam else 0):
        x = path.at(lam).x
        margin = 0 if objective.equality is None else BARRED * abs(x).max()
        free = (x > objective.box.lower + margin) & (x < objective.box.upper - margin)
        if free.all() or not free.any() or path.solver.settings.monitor.stopped:
            break
        (face,) = guide(problem.on_face(free, objective.unscaled(x)), rule)
        missed = coloured and face.choice is not None and face.choice.noise_kind != "coloured"
        if missed or face.lam >= lam:
            break
        before, lam = lam, max(face.lam, lam / LONGEST_FALL)
        if lam * SETTLED > before:
            break
    return with_candidates(choice, [lam, *choice.candidates[1:]])


def automatic(path: Path, guide: Guide) -> Choice:
    """Cross-validation, unless the linear choice shows that it has fitted a correlated error."""
    solver, model = path.solver, path.objective.model
    if model.m < FOLDS:
        raise ValueError(f"lam='auto' needs at least {FOLDS} data here; give lam a value")
    # Where A is the identity, the spectrum is one point and shows nothing. Counts are independent
    # by their own definition.
    guided, objective = not (model.samples_x or path.objective.misfit.noise), path.objective
    leads = guided and model.m >= FEWEST_LED and not objective.misfit.is_robust
    linear = Linear(path, guide) if leads else None
    if linear is not None and solver.start is None and linear.is_white:
        solver.start = Solution(objective.feasible(linear.x))
    validation = Validation(solver)
    choice = validation.run(first_lam(objective) if linear is None else linear.first_lam())
    solver.start = validation.paths[0].at(choice.value)
    if solver.settings.monitor.stopped:
        return choice
    if validation.is_flat:
        return _without_scores(path, choice)
    if guided:
        x, errors = solver.start.x, validation.errors[choice.value]
        predicted = noise_scale(model.rows, errors, objective.misfit.is_robust)
        if linear is None:
            residual = objective.residual(x)
            linear = Linear(
                path,
                guide,
                residual * (abs(residual) > CAP * predicted) * objective.misfit.is_robust,
            )
        if linear.doubts(x, predicted):
            return linear.instead_of(choice)
    elif is_picture(path.objective):
        choice = least_risk(path, choice)
    return with_stated_noise(path, validation, replace(choice, noise_kind="white"))


class Linear:
    """The automatic Tikhonov solution, of the data with the residuals of `outliers` taken off."""

    def __init__(self, path: Path, guide: Guide, outliers: Array | None = None) -> None:
        self.path, self.objective = path, (objective := path.objective)
        problem, model = path.solver.problem, objective.model
        terms, rhs = plain_norm(model.n, model.dtype), problem.rhs
        if outliers is not None:
            rhs = rhs + (outliers * objective.b_unit).astype(rhs.dtype)
        problem = replace(problem.relaxed().with_rhs(rhs), misfit=SQUARES, terms=terms)
        (outcome,) = guide(problem, Auto())
        self.choice, self.x = outcome.choice, objective.scaled(outcome.x)
        self.noise = self.misfit(self.x)

    @property
    def is_white(self) -> bool:
        """Whether it has seen plenty of white noise."""
        choice, m = self.choice, self.objective.model.m
        return (
            choice is not None
            and choice.noise_kind == "white"
            and (choice.parameters or m) < MOST_FITTED * m
        )

    def first_lam(self) -> float:
        """That at which this solution's penalty is a few sigma^2 for each of its parameters."""
        objective, crude = self.objective, first_lam(self.objective)
        penalty = objective.penalty_of([term.apply(self.x) for term in objective.terms], 1.0)
        if self.choice is None or not (self.is_white and penalty > 0):
            return crude
        misfit = ((self.choice.sigma or 0) / objective.b_unit) ** 2 * (self.choice.parameters or 0)
        return max(math.sqrt(FIRST_PENALTY * misfit / penalty), crude / FURTHEST_START)

    def misfit(self, x: Array) -> float:
        objective, model = self.objective, self.objective.model
        residual = objective.residual(x)[model.weighted]
        return noise_scale(model.rows, residual, objective.misfit.is_robust)

    def doubts(self, validated: Array, predicted: float) -> bool:
        """Whether the cross-validated x, with errors of this size, has fitted more than the signal.

        One that fits better than the linear solution, and at a lower penalty too, has not.
        """
        if self.choice is None or self.choice.noise_kind is None:
            return False
        suspect = is_coloured(self.choice) or self.noise > TOO_GOOD * predicted
        size, linear = map(self.objective.solution_norm, (validated, self.x))
        return size > linear * (1 if suspect else TOO_ROUGH)

    def instead_of(self, choice: Choice) -> Choice:
        """Fit the data as closely as the linear solution does, and then come nearest to that.

        A sparse x is not meant to look like the linear one, and so keeps the first lam.
        """
        path, objective, monitor = self.path, self.objective, self.path.solver.settings.monitor
        root = objective.b_unit * math.sqrt(objective.model.m)
        lam = choice.value
        for _ in range(REACH):  # which brackets the answer, however far it lies
            if self.misfit(path.at(2 * lam).x) >= self.noise or monitor.stopped:
                break
            lam *= 2
        fit = follow_rule(path, Residual(self.noise * root), lam)
        lam = choice.value if is_unanswered(fit) else max(fit.value, choice.value)

        def distance(lam: float) -> float:
            return norm(path.at(lam).x - self.x)

        sparse = any(term.K.row_span == 1 and term.loss.q < 2 for term in objective.terms)
        for factor in () if sparse else (RISE, 1 / RISE):
            for _ in range(REACH):
                other = factor * lam
                if monitor.stopped or other < choice.value or distance(other) >= distance(lam):
                    break
                lam = other
        assert self.choice is not None
        sigma = max(self.choice.sigma or 0, self.noise * objective.b_unit)
        noise_norm = sigma * math.sqrt(objective.model.m)
        found = replace(choice, sigma=sigma, noise_norm=noise_norm, noise_kind="coloured")
        ambiguous = len(self.choice.candidates) > 1 and lam > choice.value
        return with_candidates(found, [lam] + [choice.value] * ambiguous)


def _without_scores(path: Path, flat: Choice) -> Choice:
    """Where no datum says anything of another, fit to the stated noise or to the data's spread."""
    objective, model, stated = path.objective, path.objective.model, path.solver.problem.noise(0)
    spread = objective.misfit.noise or noise_scale(model.rows, objective.rhs[model.weighted], True)
    spread *= objective.b_unit
    target = spread * math.sqrt(model.m) if stated is None else stated
    fit = follow_rule(path, Residual(target), first_lam(objective)) if target else flat
    choice = replace(
        flat, value=fit.value, candidates=np.array([fit.value]), noise_norm=None, sigma=None
    )
    if objective.misfit.noise or (stated is not None and not is_unanswered(fit)):
        return choice
    return unanswered(
        choice,
        "Cross-validation cannot choose lam: no datum helps to predict another. The bulk of the "
        "data was taken for noise. Give sigma or noise_norm, or give lam a value.",
    )
