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

from fastreg._maps.maps import Identity
from fastreg._methods.convex.path import Path, first_lam, follow_rule, noise_scale
from fastreg._methods.convex.validation import FOLDS, Validation, with_stated_noise
from fastreg._methods.job import Outcome
from fastreg._problem.problem import Problem, SharedNullSpace
from fastreg._problem.terms import SQUARES, Term
from fastreg._records.choice import Choice
from fastreg._rules.classical import Residual
from fastreg._rules.selectors import is_unanswered, unanswered

# Makes the automatic choice for quadratic problems without bounds.
Guide: TypeAlias = Callable[[Problem], list[Outcome]]

MOST_FACES = 6
LONGEST_FALL = 4  # of lam from one face to the next, which keeps the faces alike
SETTLED = 1.3  # a fall by less than this makes no visible difference


def on_faces(path: Path, choice: Choice, guide: Guide) -> Choice:
    """Lower the unbounded problem's lam for as long as the choice on its face is lower still.

    Bounds take unknowns away, and those that are left need less damping.
    """
    objective, problem, lam = path.objective, path.solver.problem, choice.value
    for _ in range(MOST_FACES if lam else 0):
        x = path.at(lam).x
        free = (x > objective.box.lower) & (x < objective.box.upper)
        if free.all() or not free.any() or path.solver.settings.monitor.stopped:
            break
        try:
            (face,) = guide(problem.on_face(free, objective.unscaled(x)))
        except SharedNullSpace:
            break
        if face.lam >= lam:
            break
        before, lam = lam, max(face.lam, lam / LONGEST_FALL)
        if lam * SETTLED > before:
            break
    return replace(choice, value=lam, candidates=np.append(lam, choice.candidates[1:]))


def automatic(path: Path, guide: Guide) -> Choice:
    """Cross-validation, but never a closer fit than the linear choice allows a coloured error."""
    solver, objective, problem = path.solver, path.objective, path.solver.problem
    model = objective.model
    if model.m < FOLDS:
        raise ValueError(f"lam='auto' needs at least {FOLDS} data here; give lam a value")
    plain_norm = (Term(Identity(model.n, model.dtype)),)
    (linear,) = (
        [None]
        if model.samples_x
        else guide(replace(problem, misfit=SQUARES, terms=plain_norm, box=None))
    )
    validation = Validation(solver)
    choice = validation.run()
    solver.start = validation.paths[0].at(choice.value)
    if solver.settings.monitor.stopped:
        return choice
    if validation.is_flat:
        return _without_scores(path, choice)
    if linear is None or linear.choice is None or linear.choice.noise_kind != "coloured":
        return with_stated_noise(path, validation, replace(choice, noise_kind="white"))
    residual = objective.residual(objective.scaled(linear.x))[model.weighted]
    scale = noise_scale(model.rows, residual, objective.misfit.q < 2)
    fit = follow_rule(path, Residual(scale * math.sqrt(model.m) * objective.b_unit), choice.value)
    lam = choice.value if is_unanswered(fit) else max(fit.value, choice.value)
    found = {name: getattr(linear.choice, name) for name in ("sigma", "noise_norm", "noise_kind")}
    return replace(choice, value=lam, candidates=np.array([lam]), **found)


def _without_scores(path: Path, flat: Choice) -> Choice:
    """Where no datum says anything of another, fit to the stated noise or to the data's spread."""
    objective, model, stated = path.objective, path.objective.model, path.solver.problem.noise(0)
    spread = noise_scale(model.rows, objective.rhs[model.weighted], True) * objective.b_unit
    target = spread * math.sqrt(model.m) if stated is None else stated
    fit = follow_rule(path, Residual(target), first_lam(objective)) if target else flat
    choice = replace(
        flat, value=fit.value, candidates=np.array([fit.value]), noise_norm=None, sigma=None
    )
    if stated is not None and not is_unanswered(fit):
        return choice
    return unanswered(
        choice,
        "Cross-validation cannot choose lam: no datum helps to predict another. The bulk of the "
        "data was taken for noise. Give sigma or noise_norm, or give lam a value.",
    )
