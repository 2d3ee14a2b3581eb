"""The two kinds of Gauss-Newton step. With r the weighted residual and J its Jacobian, d minimizes

    misfit(r + J d) + lam^2 penalty(u + d - prior)    subject to    ||D d|| <= radius.

The penalty is on the model, and only the radius limits the step. Under squares the norm is the
2-norm, and the step is damped (Levenberg, 1944; Marquardt, 1963; Moré, 1978). Under other losses it
is the largest entry, so that the trust region is a box (Fletcher, 1982; Burke, 1985).
"""

from __future__ import annotations

import functools
import math
from collections import deque
from dataclasses import replace

import numpy as np
import scipy.sparse

from fastreg._checks import Array
from fastreg._maps.maps import Map
from fastreg._maps.matrices import Dense, Sparse, scaled_columns
from fastreg._maps.rows import dot, norm
from fastreg._methods.solver import Solution
from fastreg._methods.witness import Duals
from fastreg._nonlinear.jacobians import Jacobians
from fastreg._nonlinear.linearization import Linearization, Step
from fastreg._plan import limits
from fastreg._problem.box import Box
from fastreg._problem.losses.proximal import Proximal, Tangent
from fastreg._problem.model import SIZE_PROBES, probed_norms, white_noise
from fastreg._problem.nonlinear import Trial
from fastreg._problem.problem import Problem
from fastreg._problem.terms import Term, plain_norm
from fastreg._run import Answer
from fastreg._select.rules.classical import NormBound

FIRST_CHANGE = 0.1  # of a transformed unknown, typically; bolder first steps find poorer minima
INNER_SHARE = 0.1  # of the latest step, which the error of a linear solve may be
LOOSEST_INNER = 0.03  # and of u
CORRECTIONS = 4  # of one step, each at one call of the model
MEMORY = 8  # the latest steps, from which one is extrapolated
SAME_LAM = 0.01  # the share within which their lam must be the present one
SLOW = 0.3  # steps that shrink faster than by this factor need no extrapolation
DEPENDENT = 1e-8  # steps that depend on the others to half the digits are left out of it
LEAST_GAIN = 1e-9  # of the objective, which is about what a factored convex solve resolves


class Steps:
    """`full` is the step without a trust region, at `lam`. It comes from the linear `answer`."""

    method: str
    reason: str
    accuracy = 0.0  # of the next linear solve

    def __init__(self, jacobians: Jacobians) -> None:
        self.jacobians, self.solve = jacobians, jacobians.solve

    @property
    def here(self) -> Linearization:
        return self.jacobians.here

    @property
    def resolution(self) -> float:
        """The share of the objective that the full step's own solve may have left."""
        return 0.0

    def propose(self, lam: float, answer: Answer | None, checked: bool) -> None:
        self.lam = lam
        self.answer = answer or self.solve(self.here.problem, lam, self.accuracy, checked)
        self.full = self.here.step(self.answer.solution.x - self.here.shifted)

    @functools.cached_property
    def penalty_columns(self) -> Array | float:
        """About the norms of the columns of L, which all linearizations share."""
        L = self.here.template.L
        return 1.0 if L is None else probed_norms(L.adjoint(white_noise(SIZE_PROBES, L.shape[0])))

    def scales(self) -> Array:
        """D. It holds the largest norm that each column has had, so that no unit of u matters."""
        here, lam, below = self.here, self.lam, self.penalty_columns
        scales = np.maximum(self.jacobians.largest, np.hypot(here.columns, lam * below))
        # A transform, or a penalty that compares unknowns, gives them all one unit. Those that the
        # data hardly see are then no freer than the typical one, since they move paths and fields.
        compares = bool(lam) and not all(term.is_diagonal for term in here.template.terms)
        alike = np.zeros(len(scales), bool) | here.nonlinear.transform.changed
        alike |= compares and here.template.penalized
        if alike.any():
            scales[alike] = np.hypot(scales[alike], scales[alike].mean())
        if not lam:  # a rate whose column is still tiny would run off, and never come back
            sizes = np.maximum(abs(here.u), abs(here.nonlinear.start)) * ~alike
            scales = np.maximum(scales, norm(here.residual) / np.where(sizes > 0, sizes, np.inf))
        return np.where(scales > 0, scales, scales.max() or 1)

    def first_radius(self, scales: Array) -> float:
        """A transform gives u a natural scale. Else a plain fit steps no further than u is long."""
        if self.here.slope is not None:
            return FIRST_CHANGE * self.length(scales * self.here.nonlinear.transform.changed)
        return math.inf if self.lam else self.length(scales * self.here.u) or math.inf

    def length(self, scaled: Array) -> float:
        raise NotImplementedError

    def change(self, objective: float, is_exact: bool) -> float:
        """The root of what the full step may take from the objective, whose root is given."""
        raise NotImplementedError

    def within(self, radius: float, scales: Array) -> Step:
        """The best step within a radius that the full one exceeds."""
        raise NotImplementedError

    def corrected(self, step: Step, trial: Trial, wanted: float, scales: Array) -> Trial:
        """The trial, or a better one for a step that has not brought the objective to `wanted`."""
        return trial

    def extrapolated(self, trial: Trial, share: float, scales: Array, is_slow: bool) -> Trial:
        """The same for a step that is taken, and is this share of the full one."""
        return trial


class BoxSteps(Steps):
    method = "Gauss-Newton with convex steps"
    reason = "The losses are not all squares, or constraints join the unknowns."

    @property
    def resolution(self) -> float:
        return max(self.answer.check.value if self.answer.check else 0.0, LEAST_GAIN)

    def propose(self, lam: float, answer: Answer | None, checked: bool) -> None:
        super().propose(lam, answer, True)

    def length(self, scaled: Array) -> float:
        return float(abs(scaled).max())

    def change(self, objective: float, is_exact: bool) -> float:
        gain = max(self.here.gain(self.full, self.lam, objective or 1), 0)
        return objective * math.sqrt(gain + (0 if is_exact else self.resolution))

    def within(self, radius: float, scales: Array) -> Step:
        here, reach, outer = self.here, radius / scales, self.here.problem.shifted_box(0)
        box = Box(outer.clip(here.shifted - reach), outer.clip(here.shifted + reach))
        answer = self.solve(replace(here.problem, box=box), self.lam, checked=False)
        return here.step(answer.solution.x - here.shifted)


class ProximalSteps(BoxSteps):
    """A user's term may have no value by which to judge a step, or none that has a root.

    Its tangent at the end of the full step then stands in for it. Along that step, a convex term
    falls by at least as much as that tangent does.
    """

    is_stood_in = False

    @property
    def resolution(self) -> float:
        return super().resolution ** (1 + self.here.template.has_denoiser)

    def propose(self, lam: float, answer: Answer | None, checked: bool) -> None:
        super().propose(lam, answer, checked)
        here, solution, terms = self.here, self.answer.solution, list(self.here.template.terms)
        ends, witness = (here.shifted, solution.x), solution.witness
        for i, term in enumerate(terms if lam and isinstance(witness, Duals) else []):
            if isinstance(term.loss, Proximal) and not term.loss.has_size_at(ends):
                assert isinstance(witness, Duals)
                objective, u = witness.objective, witness.candidates[0].u[i].ravel()
                unit = objective.b_unit**objective.misfit.degree / lam / lam
                slope = u * (unit / objective.x_unit)
                level = unit * objective.denoising_step * dot(u, u) / 2
                level += abs(dot(slope, self.full.change))
                terms[i] = Term(term.K, Tangent(solution.x, level, slope))
        self.is_stood_in = tuple(terms) != here.template.terms
        linear = replace(here.nonlinear.linear, terms=tuple(terms))
        here.nonlinear = replace(here.nonlinear, linear=linear)

    def within(self, radius: float, scales: Array) -> Step:
        if not self.is_stood_in:
            return super().within(radius, scales)
        return self.here.step(self.full.change * (radius / self.length(scales * self.full.change)))


class DampedSteps(Steps):
    method = "Levenberg-Marquardt"
    reason = "The misfit and the penalty are sums of squares."
    accuracy = LOOSEST_INNER

    def __init__(self, jacobians: Jacobians) -> None:
        super().__init__(jacobians)
        self.memory: deque[tuple[float, Array, Array]] = deque(maxlen=MEMORY)  # lam, u and its step

    @property
    def is_small(self) -> bool:
        return self.here.model.bare.is_array and self.here.model.n <= limits.MOST_DAMPED

    def propose(self, lam: float, answer: Answer | None, checked: bool) -> None:
        here, self.lam = self.here, lam
        if answer is None and not lam:  # of the steps that fit best, the one of least D d
            weights = Sparse(scipy.sparse.diags_array((D := self.scales()) / D.max(), format="csr"))
            problem = here.template.with_rhs(-here.residual[None])
            problem = replace(problem, box=here.room, terms=(Term(weights),))
            self.answer = self.solve(problem, 0.0, LOOSEST_INNER, checked)
            self.full = here.step(self.answer.solution.x)
            return
        super().propose(lam, answer, checked)
        size = norm(self.full.change) / (norm(self.answer.solution.x) or 1)
        # A step that is lost in the error of its own solve says nothing of how near u is.
        vague = size < self.accuracy and self.accuracy > self.jacobians.precision
        self.accuracy = min(INNER_SHARE * size, LOOSEST_INNER)
        if vague and self.answer.solution.steps and self.jacobians.rule is None:
            self.propose(lam, None, checked)

    def length(self, scaled: Array) -> float:
        return norm(scaled)

    def change(self, objective: float, is_exact: bool) -> float:
        size = self.here.template.solution_norm(self.full.change)
        return math.hypot(norm(self.full.image), self.lam * size)

    def within(self, radius: float, scales: Array) -> Step:
        """Damping is Tikhonov's method for D d, with the lam at which its norm is the radius."""
        problem, room = self._in_steps(self.here.residual, scales), self.here.room
        free = problem
        if room is not None:  # the unknowns that the full step leaves at a bound do not count
            moving = ~room.holds(0 * scales, -self.full.change)
            free = problem.on_face(moving)
        found = self._damped(free, NormBound(radius))
        scaled = found.x if room is None else self._damped(problem, found.lam).x
        return self.here.step(scaled / scales * min(1, radius / (norm(scaled) or 1)), found.lam)

    def _damped(self, problem: Problem, damping: float | NormBound) -> Solution:
        solve = self.solve if self.is_small else self.solve._replace(method="krylov")
        return solve(problem, damping, LOOSEST_INNER, checked=False).solution

    def _in_steps(self, residual: Array, scales: Array) -> Problem:
        """The least-squares problem [W J; lam L] d = -[r; lam L (u - prior)], for D d."""
        here, model, room = self.here, self.here.model, self.here.room
        penalty, below = here.template.penalty, self.lam * here.penalized
        stacked: Map
        if self.is_small:
            rows = [model.dense(), *([self.lam * penalty.dense()] if self.lam else [])]
            stacked, gain = Dense(np.vstack(rows)), None
        else:
            stacked = model.stacked(penalty)
            gain = model.join(model.gain, np.full((1, len(below)), self.lam))
        bare, m = scaled_columns(stacked, 1 / scales), stacked.shape[0]
        model = replace(model, bare=bare, gain=gain, W=None, m=m, is_assembled=self.is_small)
        return replace(
            here.template.with_rhs(-np.append(residual, below)[None, :m]),
            model=model,
            terms=plain_norm(len(scales), model.dtype),
            box=room and Box(room.lower * scales, room.upper * scales),
            precision=None,
        )

    def corrected(self, step: Step, trial: Trial, wanted: float, scales: Array) -> Trial:
        """Follow the bend of a valley, by solving again with the residual's departure from the
        linear model added (Fletcher, 1982). That is worth calls where a Jacobian costs many.
        """
        here, latest = self.here, step
        worth = self.is_small and (self.jacobians.differences or not self.lam)
        for _ in range(CORRECTIONS if worth else 0):
            if not wanted < trial.objective < math.inf:
                break
            problem = self._in_steps(trial.residual - latest.image, scales)
            scaled = self._damped(problem, step.damping).x
            if norm(scaled - scales * step.change) > norm(scales * step.change):
                break  # no correction, but another step altogether
            latest = here.step(scaled / scales)
            better = here.nonlinear.trial(here.u + latest.change, self.lam)
            if better.objective >= trial.objective:
                break
            trial = better
        return trial

    def extrapolated(self, trial: Trial, share: float, scales: Array, is_slow: bool) -> Trial:
        """Anderson's (1965) guess from the latest steps at this lam. It supplies the curvature that
        Gauss-Newton leaves out, without which a large residual makes the steps zigzag.
        """
        here, full = self.here, self.full.change
        self.memory.append((self.lam, here.u, full))
        same = [pair for lam, *pair in self.memory if abs(lam - self.lam) <= SAME_LAM * lam]
        if len(same) <= 2 or not is_slow or norm(scales * full) < SLOW * norm(scales * same[-2][1]):
            return trial
        moves, changes = np.diff(same, axis=0).transpose(1, 2, 0)
        mix = np.linalg.lstsq(changes * scales[:, None], full * scales, DEPENDENT)[0]
        guess = here.u + share * full - (moves + share * changes) @ mix
        return min(trial, here.nonlinear.trial(guess, self.lam), key=lambda each: each.objective)
