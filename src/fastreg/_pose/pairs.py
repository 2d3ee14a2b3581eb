"""A complex problem as a real one, for the methods and constraints that need real numbers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastreg._checks import Array
from fastreg._maps.pairs import as_pairs, paired
from fastreg._pose.weighting import Weighting
from fastreg._problem.problem import Data
from fastreg._problem.terms import Term


def paired_data(data: Data, real_x: bool) -> Data:
    def unknowns(name: str, x: Array | None) -> Array | None:
        if x is not None and real_x and x.imag.any():
            raise TypeError(f"{name} must be real, since x is")
        return None if x is None else x.real if real_x else paired(x)

    return data._replace(
        b=paired(data.b), prior=unknowns("prior", data.prior), x0=unknowns("x0", data.x0)
    )


def paired_weighting(weighting: Weighting) -> Weighting:
    gain, W, m = weighting
    return Weighting(None if gain is None else np.tile(gain, 2), W and as_pairs(W, False), 2 * m)


def paired_term(term: Term, real_x: bool) -> Term:
    """The two parts of a number fall in one group."""
    if real_x and term.K.dtype.kind != "c":
        return term
    return replace(term, K=as_pairs(term.K, real_x), components=2 * term.components)
