"""Proximal steps of conjugate losses: v minimizes (weight f)*(v) + (v - u)^2 / (2 step).

`steps` has one entry for all, or one for each entry of the answer.
"""

from cython.parallel cimport prange
from libc.math cimport exp, fabs, log, sqrt

from fastreg._core.threads cimport begin_part, close_team, end_part, open_team, threads_for
from fastreg._core.types cimport first_run, real, share

cdef enum:
    MOST_STEPS = 100  # of Newton's or Halley's method, which usually take two to four
    RUN = 128  # entries that take their steps together
    POWER_WORK = 40  # multiply-adds that take as long as the steps of one entry

cdef double SETTLED = 1e-8  # a relative step of Newton's after which the next is below rounding
cdef double CUBED = 1e-5  # the same for Halley's, which cubes the error
cdef double CUBED_IN_SINGLE = 5e-3  # and for that in single precision


cdef inline real poisson_root(real u, real pull, real top) noexcept nogil:
    """The lesser root of v^2 - (top + u + pull) v + top u, taken so that nothing cancels."""
    cdef real both = top + u + pull, apart = top - u - pull
    cdef real root = <real> sqrt(apart * apart + <real> 4 * top * pull)
    cdef real above = <real> 2 * top * u if both > 0 else both - root
    return min(above / (both + root if both > 0 else <real> 2), top)


def poisson(
    const real[::1] u, const real[::1] steps, const real[::1] counts, real weight, real[::1] v
):
    """For the deviance."""
    cdef Py_ssize_t i, n = u.shape[0]
    cdef int part, threads = threads_for(4 * n)
    cdef real top = 2 * weight, step = steps[0] if n else 0
    if counts.shape[0] != n or v.shape[0] != n or steps.shape[0] not in (1, n):
        raise ValueError("expected a count for each datum")
    team = open_team(threads)
    for part in prange(threads, nogil=True, num_threads=team.size):
        start = begin_part(&team)
        if steps.shape[0] == 1:
            for i in range(share(n, part, threads), share(n, part + 1, threads)):
                v[i] = poisson_root(u[i], step * counts[i], top)
        else:
            for i in range(share(n, part, threads), share(n, part + 1, threads)):
                v[i] = poisson_root(u[i], steps[i] * counts[i], top)
        end_part(&team, start)
    close_team(&team)


cdef void power_shares(
    real* sizes, const real* steps, bint each, int count, double weight, double q
) noexcept nogil:
    """Turn each r into the w with w + step (r w / (weight q))^p / r = 1, where p = 1 / (q - 1).

    In y = log w that reads exp(y) + exp(p (y - top)) = 1. Halley's method starts where the larger
    part is one. Each round takes all the entries that are left, so that their steps overlap.
    """
    cdef double y[RUN]
    cdef double top[RUN]
    cdef double w[RUN]
    cdef double t[RUN]
    cdef int left[RUN]
    cdef int i, k, kept = 0
    cdef double excess, slope, change, p = 1 / (q - 1), level = log(weight * q)
    cdef double settled = (CUBED_IN_SINGLE if real is float else CUBED) / p
    cdef double log_step = log(steps[0])
    for i in range(count):
        if sizes[i] > 0:
            log_step = log(steps[i]) if each else log_step
            top[i] = level - (2 - q) * log(sizes[i]) - (q - 1) * log_step
            left[kept] = i
            kept += 1
    for k in range(kept):
        i = left[k]
        y[i] = min(top[i], 0)
        change = exp(min(top[i], -p * top[i]))
        w[i], t[i] = (change, 1.0) if top[i] < 0 else (1.0, change)
    for _ in range(MOST_STEPS):
        count, kept = kept, 0
        for k in range(count):
            i = left[k]
            excess, slope = w[i] + t[i] - 1, w[i] + p * t[i]
            change = excess * slope / (slope * slope - 0.5 * excess * (w[i] + p * p * t[i]))
            y[i] -= change
            sizes[i] = w[i] * (1 - change * (1 - 0.5 * change))
            left[kept] = i
            kept += fabs(change) > settled
        if not kept:
            break
        for k in range(kept):
            i = left[k]
            w[i], t[i] = exp(y[i]), exp(p * (y[i] - top[i]))


cdef inline double rounded_length(double r, double step, double weight, double beta) noexcept nogil:
    """s = weight t / sqrt(t^2 + beta) where s + step t = r. That is concave, so start below."""
    cdef double square, radius, change
    cdef double t = max((r - weight) / step, r / (step + weight / sqrt(beta)))
    for _ in range(MOST_STEPS):
        square = t * t + beta
        radius = sqrt(square)
        change = (r - step * t - weight * t / radius) / (step + weight * beta / radius / square)
        t += change
        if change <= SETTLED * t:
            break
    return weight * t / sqrt(t * t + beta)


def power(real[::1] sizes, const real[::1] steps, double weight, double q, double beta):
    """For (|t|^2 + beta)^(q/2), with 1 < q < 2 or beta > 0: turn each |u| into |v| / |u|."""
    cdef Py_ssize_t i, run, first, n = sizes.shape[0], each = steps.shape[0] > 1
    cdef int part, count, threads = threads_for(POWER_WORK * n)
    cdef double r, step
    if steps.shape[0] not in (1, n):
        raise ValueError("expected one step, or one for each group")
    team = open_team(threads)
    for part in prange(threads, nogil=True, num_threads=team.size):
        start = begin_part(&team)
        for run in range(first_run(n, RUN, part, threads), first_run(n, RUN, part + 1, threads)):
            first = run * RUN
            count = min(RUN, n - first)
            if q > 1:
                power_shares(&sizes[first], &steps[first * each], each, count, weight, q)
                continue
            for i in range(first, first + count):
                r = sizes[i]
                step = steps[i * each]
                if r > 0 and step == 0:
                    sizes[i] = min(weight / r, 1)
                elif r > 0:
                    sizes[i] = rounded_length(r, step, weight, beta) / r
        end_part(&team, start)
    close_team(&team)
