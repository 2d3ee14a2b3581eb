"""lam for estimators that are not linear, guided by the automatic choice for a linear one.

The linear choice tells signal from error by their spectra, which holds for any noise. Under bounds
it is made again on the face of the box, where the estimator is linear. For other losses it says how
well the data may be fitted, where cross-validation would take a correlated error for signal.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

from fastreg._checks import Array, plain
from fastreg._maps.penalty_factors import PenaltyFactors
from fastreg._maps.rows import norm
from fastreg._methods.convex.path import REACH, Path
from fastreg._methods.solver import Solution
from fastreg._plan.convex import is_large
from fastreg._plan.limits import WORK_FOR_CHECK
from fastreg._problem.losses.poisson import Poisson
from fastreg._problem.noise import Noise, noise_scale
from fastreg._problem.problem import Problem
from fastreg._records.choice import Choice
from fastreg._records.status import Status
from fastreg._run import Answer, Attempt
from fastreg._select.ask import (
    SAME_FOR_ALL,
    AskLam,
    consult,
    is_unanswered,
    rescued,
)
from fastreg._select.colour import TOO_GOOD, is_coloured
from fastreg._select.denoising import MANY_PIXELS, finest_noise, is_picture, least_risk
from fastreg._select.folds import CAP, FOLDS, PLENTY
from fastreg._select.noise import MISMATCH_FACTOR, believed, noise_of, recorded
from fastreg._select.pilot import MANY_COUNTS, Pilot, first_lam, linear_fits
from fastreg._select.residual import HARMLESS
from fastreg._select.rules.automatic import Auto, WhiteAuto, with_candidates
from fastreg._select.rules.base import LamRule, Rule
from fastreg._select.rules.classical import Residual
from fastreg._select.validation import first_trial
from fastreg._select.walk import Walk

MOST_FACES = 6
NEARLY_ALL = 0.99  # of the unknowns: a face with more is the unbounded problem over again
BARRED = 1e-3  # of x: for equalities or counts, a barrier holds x about this far off its bounds
LONGEST_FALL = 4  # of lam from one face to the next, which keeps the faces alike
SETTLED = 1.3  # a fall by less than this makes no visible difference
TOO_ROUGH = 1.5  # times the linear fit's root of the penalty, which no fit as close would need
FURTHEST_START = 16  # the most by which that is below the crude guess, since steps get slow there
FEWEST_LED = 1000  # data, for the linear fit to set the start
MOST_FITTED = 0.9  # the share of them that may be its parameters
RISE = 2**0.5  # of lam, as in the last step of cross-validation
MOST_PULL = 4  # a stated level lowers lam by at most the root of this factor
UNSUITED = (
    "The plain norm without constraints predicts the data {:.1f} times better. Check the bounds, "
    "or try another penalty."
)


def along_paths(attempt: Attempt, rule: Rule, pilot: Pilot | None = None) -> Iterator[Choice]:
    """The rule's choice for each column of a convex problem, made just before that is solved."""
    job, problem = attempt.job, attempt.job.problem
    is_batch = problem.is_quadratic and pilot is None  # whose columns share one factorization
    unbounded = linear_fits(job, problem.relaxed(), Auto()) if is_batch else []
    for c in range(problem.count):
        path, own = attempt.solvers[c], pilot or Pilot(job.select([c]))
        assert isinstance(path, Path) and isinstance(rule, LamRule)
        linear = unbounded[c] if unbounded else None
        squares = all(term.loss.is_squares for term in problem.terms)
        # Weighting many counts by their rates takes two linear fits, which cost more than folds.
        is_dear = own.is_counts and is_large(problem) and isinstance(rule, Auto)
        if not is_batch and squares and not (problem.misfit.is_robust or is_dear):
            linear = own.under(problem.terms)
        yield _choose(own, path, rule, linear)


def _follow(path: Path, rule: LamRule, centre: float) -> Choice:
    """The value is NaN if the rule has none."""
    path.centre_on(centre, rule.needs)
    consult([question := AskLam(rule, path)])
    return question.choice


def _choose(pilot: Pilot, path: Path, rule: LamRule, unbounded: Answer | None) -> Choice:
    objective, centre = path.objective, 0.0
    automatic = functools.partial(_by_validation, pilot, path)
    if unbounded is not None and (linear := unbounded.choice) is not None:
        start = Solution(objective.feasible(objective.scaled(unbounded.solution.x)))
        path.start, centre = path.start or start, linear.value
        automatic = functools.partial(_on_faces, pilot, path, linear)
        if not len(linear.grid):
            return replace(linear, rule=rule.name)
    elif not objective.model.rows.norm(objective.rhs):
        return Choice(rule=rule.name, value=1.0, message=SAME_FOR_ALL)
    if isinstance(rule, Auto):
        return automatic()
    return rescued(_follow(path, rule, centre or objective.first_lam()), automatic)


def _on_faces(pilot: Pilot, path: Path, choice: Choice) -> Choice:
    """Lower the unbounded problem's lam for as long as the choice on its face is lower still.

    Bounds take unknowns away, and those that are left need less damping. The kind of noise is
    the one that the whole spectrum showed, since a face's is short.
    """
    objective, lam, coloured = path.objective, choice.value, is_coloured(choice)
    for _ in range(MOST_FACES if lam else 0):
        x = path.at(lam).x
        margin = BARRED * abs(x).max() if pilot.is_counts or objective.problem.is_tied else 0
        free = (x > objective.box.lower + margin) & (x < objective.box.upper - margin)
        free = free[: path.problem.model.n]
        if free.mean() > NEARLY_ALL or not free.any() or path.settings.monitor.stopped:
            break
        whole = replace(pilot.squares, terms=path.problem.terms)
        if (problem := _face(whole, free, objective.unscaled(x))) is None:
            break
        (face,) = linear_fits(pilot.job, problem, Auto() if coloured else WhiteAuto())
        missed = coloured and face.choice is not None and face.choice.noise_kind != "coloured"
        if missed or face.solution.lam >= lam:
            break
        before, lam = lam, max(face.solution.lam, lam / LONGEST_FALL)
        if lam * SETTLED > before:
            break
    if pilot.is_counts:  # whose scatter the caller has not stated
        choice = replace(choice, status=Status.CONVERGED, message="")
    return with_candidates(choice, [lam, *choice.candidates[1:]])


def _face(problem: Problem, free: Array, z: Array) -> Problem | None:
    """That of the free unknowns, counted from the x of least penalty that has the others at z.

    It is None if that x would be too dear to find.
    """
    face, origin = problem.on_face(free), z * ~free
    if (pull := problem.stiffness(origin, 1.0)[free]).any():
        if (factor := PenaltyFactors(WORK_FOR_CHECK)[face.penalty]) is None:
            return None
        origin[free] = -factor.solve(factor.solve_adjoint(plain(pull[None], float)))[0]
    return face.moved_by(-problem.model.forward(origin[None])) if origin.any() else face


def _by_validation(pilot: Pilot, path: Path) -> Choice:
    """Cross-validation, checked against the pilot's fit or, in denoising, by Stein's risk."""
    objective, model, misfit = path.objective, path.objective.model, path.objective.misfit
    if model.m < FOLDS:
        raise ValueError(f"lam='auto' needs at least {FOLDS} data here; give lam a value")
    # Where A is the identity, the spectrum is one point and shows nothing. Counts are independent
    # by their own definition, and no linear fit keeps to one side of the data.
    guided, start = not (model.samples_x or misfit.noise or misfit.skew), first_trial(path)
    is_dear = is_large(path.problem)  # and so the pilot is asked only where there is doubt
    if guided and model.m >= FEWEST_LED and not (misfit.is_robust or is_dear):
        start = Guide(pilot, path).lead(start)
    validation = pilot.validation(path, start)
    pilot.validations.clear()  # so that their fits are not kept during the final solve
    choice, guided = validation.choice, guided and not (is_dear and validation.is_plain)
    lam, noise = choice.value, validation.noise(choice.value)
    path.start = validation.path.at(lam, validation.folds[0])
    if path.settings.monitor.stopped:
        return recorded(choice, noise, model.m, None)
    if validation.is_flat:
        return _without_scores(path, choice)
    bolder: list[float] = []
    if guided:
        x = path.start.x
        predicted = noise_scale(model.rows, validation.errors[lam], misfit.is_robust)
        if misfit.is_robust:
            residual = objective.residual(x)
            outliers = residual * (abs(residual) > CAP * predicted)
            pilot = Pilot(pilot.job, outliers * objective.b_unit)
        guide = Guide(pilot, path)
        if guide.doubts(x, predicted):
            lam, noise = guide.instead_of(lam)
            bolder = [choice.value] * (len(guide.choice.candidates) > 1 and lam > choice.value)
        elif guide.needs_all_data and validation.is_blind_below(lam):
            lam = min(choice.grid[0], guide.as_closely(lam).value)
            choice = recorded(choice, noise_of(guide.choice) or noise, model.m, None)
            return with_candidates(choice, [lam])
        elif (ratio := predicted / guide.prediction_error()) > TOO_GOOD:
            choice = replace(choice, status=Status.POOR_FIT, message=UNSUITED.format(ratio))
    elif is_picture(objective):  # both of these measures overstate the noise
        sigma = min(choice.prediction_error or 0, finest_noise(objective) * objective.b_unit)
        is_unsmoothed = sigma > MISMATCH_FACTOR * noise.sigma  # narrow peaks are hard to fill in
        if is_unsmoothed:
            fit = _follow(path, Residual(sigma * math.sqrt(model.m) / MISMATCH_FACTOR), lam)
            lam = lam if is_unanswered(fit) else fit.value
        # Above the least, it is not only the noise of the dark parts.
        if is_unsmoothed or (sigma > noise.least and model.m >= MANY_PIXELS):
            lam = least_risk(path, lam, sigma / objective.b_unit)
            noise = noise._replace(sigma=sigma)
    choice = recorded(choice, noise, model.m, path.problem.noise(0))
    is_unsure = validation.size < PLENTY and noise.kind == "white"
    if is_unsure or choice.status is Status.NOISE_MISMATCH:
        lam = _towards_stated(path, lam, noise)
    return with_candidates(choice, [lam, *bolder])


def _towards_stated(path: Path, lam: float, noise: Noise) -> float:
    """Halfway to the lam of the discrepancy principle, if a noise level is known."""
    misfit, m, stated = path.problem.misfit, path.objective.model.m, path.problem.noise(0)
    if stated is None and isinstance(misfit, Poisson) and misfit.mean >= MANY_COUNTS:
        stated = math.sqrt(m) if noise.most >= 1 else None
    if (target := believed(noise, m, stated)) is None:
        return lam
    if is_unanswered(second := _follow(path, Residual(target), lam)):
        return lam
    return math.sqrt(lam) * math.sqrt(max(second.value, lam / MOST_PULL))


def _without_scores(path: Path, flat: Choice) -> Choice:
    """Where no datum says anything of another, fit to the stated noise or to the data's spread."""
    objective, model, stated = path.objective, path.objective.model, path.problem.noise(0)
    spread = objective.misfit.noise or noise_scale(model.rows, objective.rhs[model.weighted], True)
    target = spread * objective.b_unit * math.sqrt(model.m) if stated is None else stated
    fit = _follow(path, Residual(target), objective.first_lam()) if target else flat
    choice = with_candidates(flat, [fit.value])
    if objective.misfit.noise or (stated is not None and not is_unanswered(fit)):
        return choice
    message = (
        "Cross-validation cannot choose lam: no datum helps to predict another. The bulk of the "
        "data was taken for noise. Give sigma or noise_norm, or give lam a value."
    )
    return replace(choice, status=Status.NO_ANSWER, message=message)


class Guide:
    """The pilot's fit, in the units of a path."""

    def __init__(self, pilot: Pilot, path: Path) -> None:
        self.path, self.objective = path, (objective := path.objective)
        answer = pilot.fit
        assert answer.choice is not None
        self.choice, self.x = answer.choice, objective.scaled(answer.solution.x, pilot.w)
        self.unfitted = self.misfit(self.x)

    def lead(self, crude: float) -> float:
        """Start the path from this x, and give the lam to start at, if its noise is white."""
        objective, count = self.objective, self.choice.parameters or math.inf
        if count >= MOST_FITTED * objective.model.m or self.choice.noise_kind != "white":
            return crude
        self.path.start = self.path.start or Solution(objective.feasible(self.x))
        penalty = objective.penalty_of([term.apply(self.x) for term in objective.terms], 1.0)
        noise = ((self.choice.sigma or 0) / objective.b_unit) ** 2
        lam = first_lam(noise, count, max(penalty, 0)) or crude
        return max(lam, crude / FURTHEST_START)

    def prediction_error(self) -> float:
        """As generalized cross-validation has it for a fit to one fold, if that is not tiny."""
        objective, m = self.objective, self.objective.model.m
        share = (self.choice.parameters or math.inf) / m * FOLDS / (FOLDS - 1)
        least = HARMLESS * objective.model.rows.norm(objective.rhs) / math.sqrt(m)
        return max(self.unfitted / (1 - share), least) if share < 1 else math.inf

    def misfit(self, x: Array) -> float:
        objective, model = self.objective, self.objective.model
        residual = objective.residual(x)[model.weighted]
        return noise_scale(model.rows, residual, objective.misfit.is_robust)

    def doubts(self, validated: Array, predicted: float) -> bool:
        """Whether the cross-validated x, with errors of this size, has fitted more than the signal.

        One that fits better than the linear solution, and at a lower penalty too, has not.
        """
        suspect = is_coloured(self.choice) or self.unfitted > TOO_GOOD * predicted
        size, linear = map(self.objective.solution_norm, (validated, self.x))
        return self.choice.noise_kind is not None and size > linear * (1 if suspect else TOO_ROUGH)

    @property
    def needs_all_data(self) -> bool:
        """Whether they fix nearly every unknown, which the data of one fold could not."""
        model = self.objective.model
        fixed = (self.choice.parameters or 0) > MOST_FITTED * model.n
        return fixed and model.m * (1 - 1 / FOLDS) < model.n

    def as_closely(self, start: float) -> Choice:
        """The lam that leaves as much of the data as the linear solution does."""
        target = self.unfitted * self.objective.b_unit * math.sqrt(self.objective.model.m)
        return _follow(self.path, Residual(target), start)

    def instead_of(self, least: float) -> tuple[float, Noise]:
        """Fit the data as closely as the linear solution does, and then come nearest to that.

        A sparse x is not meant to look like the linear one, and so keeps the first lam.
        """
        path, objective = self.path, self.objective

        def distance(lam: float) -> float:
            return math.inf if lam < least else norm(path.at(lam).x - self.x)

        fit = self.as_closely(2 * least)
        lam = least if is_unanswered(fit) else max(fit.value, least)
        if not any(term.K.row_span == 1 and term.loss.is_robust for term in objective.terms):
            lam = Walk(distance, lam).downhill(RISE, REACH)
        sigma = max(self.choice.sigma or 0, self.unfitted * objective.b_unit)
        return lam, Noise(sigma, "coloured", most=MISMATCH_FACTOR * sigma)
