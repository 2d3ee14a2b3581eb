"""The duality gap of a convex problem (Rockafellar, 1970).

For the objective F(x) = f(A x - b) + sum of w g(K x) in a box and on C x = d, take multipliers with

    A^T y + sum of K^T u + C^T nu - s = 0,

where s is positive only at lower bounds and negative only at upper ones. Then F(x) - min F is at
most the sum of the Fenchel-Young gaps of f and of each g, plus s times the distances to those
bounds. Inequalities are one more term, which is zero where they hold.

A method's multipliers miss the equation by an imbalance. It is removed exactly, by a change of y
along the null space of one K and a solve with that K for its u; and all are then shrunk until the
conjugates are finite. That shrinking is set by the single worst entry, and so is often a hundred
times too cautious. Charging each entry with its own excess instead gives the estimated gap, which
is only believed while the proven one is not far behind. If no K can be factored, steps with K
remove the rough part of the imbalance, and an estimate charges the rest.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from fastreg._certify.check import (
    GAP_BOUND,
    GAP_ESTIMATE,
    RESIDUAL,
    STATIONARITY,
    Check,
    Tolerances,
)
from fastreg._checks import Array, plain
from fastreg._maps.composite import unscaled
from fastreg._maps.rows import TINY, dot, norm
from fastreg._methods.conjugate_gradients import ConjugateGradients
from fastreg._methods.witness import Dual, Duals
from fastreg._problem.equality import NEARLY_MET
from fastreg._problem.model import SIZE_PROBES, probed_norms, white_noise
from fastreg._problem.objective import Objective
from fastreg._problem.standard_form import StandardForm

# Multipliers whose imbalance is below this share of its terms are exactly feasible for an A that
# differs from the given one in its last few digits.
BALANCED = 1e-10
# An imbalance that cannot be removed is charged as if x might be wholly wrong, and as if y had to
# change by this many times its share of the terms.
STIFFNESS = 10
SECOND_ORDER = 10  # the most by which an estimate may fall for the distance to the minimizer
RELAXATIONS = 50  # steps with a K that is too large to factor, which leave only a smooth imbalance
FITTED = 1e-8  # of their first energy, at which those steps end
EXACT = 4  # rounding units of the data, within which a fit cannot be told from an exact one


class Repair:
    """Removes the imbalance of multipliers through one term: all if `is_exact`, else most."""

    def __init__(self, objective: Objective, tolerances: Tolerances, index: int) -> None:
        self.objective, self.index = objective, index
        (self.K, self.scales), factors = unscaled(objective.terms[index].K), tolerances.factors
        self.factor = None if self.K.is_identity or factors is None else factors[self.K]
        self.is_exact = self.K.is_identity or self.factor is not None

    @functools.cached_property
    def free(self) -> tuple[Array, Array]:
        """The null vectors of K that A sees, and their orthonormal images."""
        assert self.factor is not None
        form = StandardForm(self.objective.model, self.factor, common_null=True)
        return form.free_x, form.free_u

    def __call__(self, dual: Dual, imbalance: Array) -> tuple[Dual, Array]:
        """The new multipliers, and what is left of their imbalance."""
        y, u, change = dual.y, list(dual.u), imbalance[None]
        if self.factor is not None:
            if len(self.free[0]):
                turn = np.einsum("j,jm", [dot(x, imbalance) for x in self.free[0]], self.free[1])
                y, imbalance = y - turn, imbalance - self.objective.adjoint(turn)
            change = self.K.forward(self.factor.solve(self.factor.solve_adjoint(imbalance[None])))
        elif not self.is_exact:
            change = self._fitted(imbalance)
        u[self.index] = u[self.index] - (change / self.scales).reshape(u[self.index].shape)
        return dual._replace(y=y, u=tuple(u)), imbalance - self.K.adjoint(change)[0]

    def _fitted(self, imbalance: Array) -> Array:
        """Roughly the v for which K^T v is nearest the imbalance."""
        K = self.K
        steps = ConjugateGradients(
            lambda v, _: K.forward(K.adjoint(v[None]))[0], np.copy, K.forward(imbalance[None])[0]
        )
        enough = FITTED * steps.energy  # which one step reaches if K has orthonormal rows
        while steps.steps < RELAXATIONS and steps.energy > enough and steps.step():
            pass
        return steps.x[None]


class Gap:
    """The check of one x, in the units of the objective."""

    def __init__(self, duals: Duals, x: Array, lam: float) -> None:
        objective = self.objective = duals.objective
        self.duals, self.x = duals, x
        self.rows, self.weights = objective.model.rows, objective.weights(lam)
        self.residual = plain(objective.residual(x), float)
        self.images = [term.image(x) for term in objective.terms]
        self.penalty = objective.penalty_of(self.images, lam)
        self.value = objective.misfit_of(self.residual) + self.penalty
        self.size = self.value + objective.negligible or 1.0
        self.convex = all(
            term.loss.has_conjugate or not w for term, w in zip(objective.terms, self.weights)
        )

    def check(self, tolerances: Tolerances, repairs: list[Repair]) -> Check:
        if not self.is_feasible():
            misfits = self.residual * self.objective.b_unit
            return Check(GAP_BOUND, math.inf, self.rows.norm(misfits), misfits)
        proven, estimate = self.value, math.inf  # multipliers of zero prove that F >= 0
        for dual in self.duals.candidates:
            for bound, guess in self.gaps(dual, repairs, tolerances.tolerance):
                proven = min(proven, bound)
                believed = guess if math.isinf(bound) else max(guess, bound / tolerances.guarantee)
                estimate = min(estimate, believed)
        kind, gap = GAP_BOUND, proven
        if proven > tolerances.tolerance * self.size and estimate < proven:
            kind, gap = GAP_ESTIMATE if self.convex else STATIONARITY, estimate
        objective, loss, unit = self.objective, self.objective.misfit, self.objective.b_unit
        data = abs(objective.problem.rhs[0] / unit).astype(float)
        # What an error of one rounding unit in each datum does to the gap.
        rounding = objective.misfit_of(objective.model.epsilon * data) / self.size
        value, residual = max(gap, 0) / self.size + rounding, self.rows.norm(self.residual)
        if value > tolerances.tolerance and not loss.noise:
            equilibrated = objective.problem.model.equilibrated
            balanced = objective.misfit_of(equilibrated(self.residual)) + self.penalty
            whole = objective.misfit_of(equilibrated(data)) or TINY
            fit = (balanced / whole) ** (1 / loss.degree)
            if fit <= max(EXACT * objective.model.epsilon, objective.problem.epsilon / 2):
                kind, value, rounding = RESIDUAL, fit, fit
        return Check(kind, value, residual * unit, self.residual * unit, rounding)

    def is_feasible(self) -> bool:
        objective, allowed = self.objective, max(NEARLY_MET, EXACT * self.objective.problem.epsilon)
        ties = [part for part in (objective.equality, objective.inequality) if part is not None]
        met = all(part.violation(self.x, objective.offset) <= allowed for part in ties)
        return met and math.isfinite(self.value)

    def imbalance(self, dual: Dual) -> tuple[Dual, Array]:
        """The multipliers with their allowed signs, and what they leave of the equation."""
        objective, (lower, upper) = self.objective, self.objective.box
        s = np.where(np.where(dual.s > 0, np.isfinite(lower), np.isfinite(upper)), dual.s, 0)
        dual = dual._replace(s=s)
        if objective.inequality is not None:
            dual = dual._replace(u=(*dual.u[:-1], dual.u[-1].clip(0)))
        imbalance = objective.adjoint(dual.y) - s
        for term, u in zip(objective.terms, dual.u):
            imbalance = imbalance + term.adjoint(u)
        if objective.equality is not None and len(dual.nu):
            imbalance = imbalance + dual.nu @ objective.equality.C
        return dual, imbalance

    def gaps(
        self, dual: Dual, repairs: list[Repair], tolerance: float
    ) -> list[tuple[float, float]]:
        """The proven and the estimated gap, for each way to make the multipliers feasible."""
        objective, (dual, imbalance) = self.objective, self.imbalance(dual)
        gaps, model = [], objective.model
        if self.convex and model.samples_x and model.W is None and model.m == model.n:
            y = dual.y - imbalance / (1 if model.gain is None else model.gain[0])
            gaps.append(self.both(dual._replace(y=y), 0.0))
        repairs = [repair for repair in repairs if self.convex and self.weights[repair.index]]
        repairable = any(repair.is_exact for repair in repairs)
        for repair in repairs:
            if repair.is_exact and not (gaps and min(gaps)[0] <= tolerance * self.size):
                mended, left = repair(dual, imbalance)
                mended = self.relieved(mended, repair)
                gaps.append(self.both(mended, dot(abs(left), abs(self.x))))
        # Only a factorization in double precision balances its multipliers to rounding.
        stored = model.bare.is_array or model.bare.row_span < math.inf or not model.length
        exact = model.epsilon < BALANCED and all(self.rows.gather(stored))
        if not repairable or (exact and min(gaps)[0] > tolerance * self.size):
            sizes = self.sizes(dual)
            if self.convex and (abs(imbalance) / sizes).max() <= BALANCED:
                gaps.append(self.both(dual, 0.0))
            elif not repairable:
                gaps.append((math.inf, self.charged(dual, imbalance, sizes)))
                for repair in repairs:
                    if min(guess for _, guess in gaps) > tolerance * self.size:
                        gaps.append((math.inf, self.charged(*repair(dual, imbalance), sizes)))
        if math.isfinite(self.duals.distance):
            near = self.fenchel_young(dual, 1.0) + norm(imbalance) * self.duals.distance
            gaps = [(bound, min(guess, max(near, guess / SECOND_ORDER))) for bound, guess in gaps]
        return gaps

    def relieved(self, dual: Dual, repair: Repair) -> Dual:
        """Where x is at a bound and at a cusp, s takes up any excess of u that leaves its sign."""
        i, us = repair.index, list(dual.u)
        term, weight = self.objective.terms[i], self.weights[i]
        if not (repair.K.is_identity and term.loss.is_absolute and term.components == 1):
            return dual
        excess = (us[i] - us[i].clip(-weight, weight))[0] * repair.scales
        moved = np.where(excess * dual.s > dual.s**2, dual.s, excess * (dual.s != 0))
        us[i] = us[i] - moved / repair.scales
        return dual._replace(u=tuple(us), s=dual.s - moved)

    def charged(self, dual: Dual, imbalance: Array, sizes: Array) -> float:
        """The estimated gap of multipliers that keep an imbalance."""
        typical = norm(imbalance / sizes) / math.sqrt(len(sizes))
        cost = dot(abs(imbalance), abs(self.x)) + STIFFNESS * typical * self.value
        return self.fenchel_young(dual, 1.0) + cost

    def both(self, dual: Dual, cost: float) -> tuple[float, float]:
        objective = self.objective
        excesses = self.rows.gather(objective.misfit.excess(objective.problem.grouped(dual.y)))
        for term, u, weight in zip(objective.terms, dual.u, self.weights):
            excesses += [term.loss.excess(u) / weight] if weight else []
        estimate = self.fenchel_young(dual, 1.0) + cost
        excess = max(excesses)
        return (estimate if excess <= 1 else self.fenchel_young(dual, 1 / excess) + cost), estimate

    def fenchel_young(self, dual: Dual, shrink: float) -> float:
        objective, box = self.objective, self.objective.box
        residual, y = map(objective.problem.grouped, (self.residual, shrink * dual.y))
        gap = self.rows.add(objective.misfit.gap(residual, y))
        if (equality := objective.equality) is not None and len(dual.nu):
            gap += abs(dot(dual.nu, equality.C @ self.x - equality.d))
        for term, t, u, weight in zip(objective.terms, self.images, dual.u, self.weights):
            if weight and term.loss.has_conjugate:
                gap += weight * term.loss.gap(t, u * (shrink / weight))
            elif weight:
                gap += weight * term.loss.local_gap(t, u / weight, self.duals.floor)
        ends = np.where(dual.s > 0, box.lower, np.where(dual.s < 0, box.upper, self.x))
        gap += shrink * dot(dual.s, self.x - ends)
        return math.inf if math.isnan(gap) else gap

    def sizes(self, dual: Dual) -> Array:
        """Those of the terms whose sum is each entry of the imbalance."""
        model = self.objective.model
        typical = self.rows.norm(dual.y) / math.sqrt(model.m)  # so that a y of zero is no yardstick
        least = self.objective.problem.model.equilibrated(np.full(len(dual.y), typical))
        sizes = model.column_sizes(abs(dual.y) + least) + abs(dual.s)
        if self.objective.equality is not None and len(dual.nu):
            sizes += abs(dual.nu) @ abs(self.objective.equality.C)
        for term, u in zip(self.objective.terms, dual.u):
            sizes += probed_norms(term.K.adjoint(white_noise(SIZE_PROBES, u.size) * u.ravel()))
        return sizes + TINY
