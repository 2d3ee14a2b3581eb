"""The keyword `misfit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastreg import _checks as checks
from fastreg import misfits
from fastreg._checks import Array
from fastreg._maps.mesh import Mesh
from fastreg._pose.penalties import read_term
from fastreg._pose.shapes import Shape, flattened
from fastreg._problem.losses.base import Loss
from fastreg._problem.losses.huber import Huber
from fastreg._problem.losses.pinball import Pinball
from fastreg._problem.losses.poisson import Poisson
from fastreg._problem.losses.power import ABSOLUTE, SQUARES
from fastreg._problem.model import white_noise
from fastreg._problem.problem import Problem
from fastreg.penalties import Penalty

KINDS = misfits.Gaussian, misfits.L1, misfits.Huber, misfits.Poisson
NAMED: dict[str, misfits.Misfit] = {kind.__name__.lower(): kind() for kind in KINDS}
RATE_ROUNDING = 100  # rounding units, by which a rate of zero may come out below it


def read_misfit(misfit: object, sigma: object) -> misfits.Misfit:
    if isinstance(misfit, str):
        checks.option("misfit", misfit, NAMED)
        misfit = NAMED[misfit]
    if not isinstance(misfit, misfits.Misfit):
        raise TypeError(f"misfit must be a name or an object of fastreg.misfits, not {misfit!r}")
    if isinstance(misfit, misfits.Poisson) and sigma is not None:
        raise ValueError(
            "sigma cannot be given with misfit='poisson': counts state their own noise"
        )
    return misfit


def objective_keywords(
    misfit: misfits.Misfit, penalties: Sequence[Penalty], cells: Shape | Mesh | None
) -> dict[str, Any]:
    """Those of `pose`. Without a grid or a mesh, the unknowns are taken to lie along a line.

    The L1 norm stands in for a loss that needs the data first.
    """
    loss: Loss = SQUARES if isinstance(misfit, misfits.Gaussian) else ABSOLUTE
    if isinstance(misfit, misfits.Huber) and misfit.threshold is not None:
        loss = Huber(misfit.threshold)
    elif isinstance(misfit, misfits.Quantile):
        loss = Pinball(float(misfit.share))
    return {
        "misfit": loss,
        "are_counts": isinstance(misfit, misfits.Poisson),
        "terms": lambda n, dtype: [read_term(each, cells or (n,), dtype) for each in penalties],
        "shape": None if isinstance(cells, Mesh) else cells,
    }


def with_counts(
    problem: Problem, misfit: misfits.Poisson, c: int, width: int, *, lit: Array | bool = False
) -> Problem:
    """One problem, for column c of `width`, with the Poisson misfit.

    Data that no x can move, and that have no counts, are left out. Those that are `lit` can be
    moved by more than A x.
    """
    model, (counts,) = problem.model, problem.data.b
    if problem.layout.paired_b or model.W is not None:
        raise ValueError("misfit='poisson' needs real counts, and weights that are no matrix")
    if (counts < 0).any():
        raise ValueError(
            f"b must hold counts under misfit='poisson', but is negative at {counts.argmin()}"
        )
    given = flattened(misfit.background, problem.layout.b_shape)
    background = checks.vectors("background", given, len(counts), width)[c]
    gain = np.ones(len(counts)) if model.gain is None else model.gain[0]
    if lit is not True:
        dark = (model.bare.forward(white_noise(1, model.n))[0] == 0) & (background + lit == 0)
        if (impossible := dark & (counts * gain > 0)).any():
            raise ValueError(
                f"b has counts at index {impossible.argmax()}, where A has a row of zeros: "
                "give the misfit a background, or mask that datum"
            )
        gain = gain * ~dark
    weighted, m = gain * counts, int(model.rows.add((gain > 0).sum()))
    if not m:
        raise ValueError("no data are left: A is zero, and there is no background")
    if model.gain is not None or m < model.m:
        model = replace(model, gain=gain[None], m=m)
    mean = model.rows.add(weighted.sum()) / m
    if model.gain is None:  # whole numbers lose nothing in the type that they came in
        weighted = weighted.astype(model.dtype)
    loss = Poisson(weighted, gain > 0, mean, RATE_ROUNDING * problem.epsilon)
    data = problem.data._replace(b=(counts - background.astype(float))[None])
    return replace(problem, model=model, data=data, misfit=loss)
