"""The check of a problem with a term g that is known by its proximal step.

Let r be the gradient that the other multipliers leave for g to balance. At a solution,

    x = p,    where p = prox(v, s w) and v = x - s r,

for any step s if g is convex. For a denoiser this is the definition, at `Objective.denoising_step`
(Venkatakrishnan, Bouman and Wohlberg, 2013). The residual is ||x - p|| over ||v - p||, which is
what the denoiser takes off. The other multipliers must belong to x, as their gaps show.

Given the value of g, the subgradient u = (v - p) / s has the Fenchel-Young gap
w (g(x) - g(p)) - u . (x - p). It leaves the imbalance (x - p) / s, which is charged as if x might
be wholly wrong. That estimates the duality gap.
"""

from __future__ import annotations

import math

import numpy as np

from fastreg._certify.check import GAP_BOUND, GAP_ESTIMATE, Check
from fastreg._certify.duality import Gap
from fastreg._maps.rows import TINY, dot, norm
from fastreg._methods.witness import Dual
from fastreg._problem.losses.proximal import Proximal

FIXED_POINT = "residual of the fixed point"
ADVICE = "A denoiser that is weak, or that jumps, may have no fixed point: raise lam or rtol."


def fixed_point(gap: Gap) -> Check:
    objective, kind, value = gap.objective, GAP_BOUND, math.inf
    if gap.is_feasible():
        kind = FIXED_POINT if objective.problem.has_denoiser else GAP_ESTIMATE
        value = min(_measure(gap, dual) for dual in gap.duals.candidates)
    misfits = gap.residual * objective.b_unit
    return Check(kind, value, gap.rows.norm(misfits), misfits, advice=ADVICE)


def _measure(gap: Gap, dual: Dual) -> float:
    objective, step, model = gap.objective, gap.objective.denoising_step, gap.objective.model
    dual, imbalance = gap.imbalance(dual)
    others, own, residual = max(gap.fenchel_young(dual, 1.0), 0), 0.0, 0.0
    # A term that is idle takes off nothing. The pull of the data is then the yardstick.
    pull = step * gap.rows.norm(dual.y) * objective.column_size * math.sqrt(model.n / model.m)
    least = max(pull, math.sqrt(objective.problem.epsilon) * norm(gap.x), TINY)
    for term, x, u, weight in zip(objective.terms, gap.images, dual.u, gap.weights):
        if not isinstance(loss := term.loss, Proximal):
            continue
        pulled, beyond = np.split(imbalance, [x.size])  # the unknowns of a nuisance come last
        v = x + step * (u - pulled.reshape(x.shape))
        p, imbalance = loss.nearest(v, step * weight), np.zeros_like(imbalance)
        missed = norm(np.append(x - p, step * beyond))
        residual = max(residual, missed / max(norm((v - p).ravel()), least))
        rise = loss.signed(x) - loss.signed(p)  # which is not finite just outside g's domain
        if math.isfinite(rise):
            own += max(weight * rise - dot(v - p, x - p) / step, 0)
        own += missed / step * norm(gap.x)
    if objective.problem.has_denoiser:
        return max(residual, math.sqrt(others / gap.size))
    return max(residual, (others + own) / gap.size)
