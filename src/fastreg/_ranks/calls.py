"""A public call on all ranks at once."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fastreg._checks import Array
from fastreg._diagnostics.diagnose import Diagnostics
from fastreg._maps.rows import norm
from fastreg._problem.model import white_noise
from fastreg._ranks.exchange import PARTED, Ranks
from fastreg._ranks.hosts import arithmetic
from fastreg._ranks.leader import Team
from fastreg._records.result import Result
from fastreg._units import plain_arguments

OWN = ("b", "sigma", "weights", "progress")  # the numbers that may differ from rank to rank
ALIKE = 1e-5  # by which the ranks' arrays may differ; even single precision rounds by far less


class Callers(Ranks):
    def call(
        self, solver: Callable[..., Any], args: Sequence[object], keywords: Mapping[str, object]
    ) -> Any:
        plain = inspect.unwrap(solver)  # which does not convert the arguments again
        return self.together(lambda: _solve(self, plain, plain_arguments(solver, args, keywords)))


def _solve(ranks: Ranks, solver: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    _require_same(ranks, arguments)
    if len(set(ranks.gather(arithmetic()))) == 1:
        answer = solver(**arguments)
        if not isinstance(answer, Result):
            return SharedDiagnostics(answer, ranks.together)
        if _differs(ranks, answer.x):  # unlike priors, say, can take the same steps to other ends
            raise RuntimeError(PARTED)
        return answer
    for name in ("lam", "L", "prior", "x0", "bounds", "equality", "inequality"):  # as a leader's
        if _differs(ranks, arguments.get(name)):
            raise ValueError(f"{name} must be the same on every rank")
    team = Team(ranks, arguments["A"], arguments)
    whole = team.arguments()
    answer = team.led(lambda: solver(**whole))
    if ranks.broadcast(isinstance(answer, Result)):
        return team.share(answer)
    return SharedDiagnostics(
        answer, lambda task: ranks.together(lambda: ranks.broadcast(team.led(task)))
    )


def _require_same(ranks: Ranks, arguments: Mapping[str, object]) -> None:
    simple = {
        name: value
        for name, value in arguments.items()
        if isinstance(value, str | numbers.Real) and name not in OWN
    }
    calls = ranks.gather(simple)
    for name in sorted(set().union(*calls)):
        given = [call.get(name) for call in calls]
        if len(set(given)) > 1:
            raise ValueError(f"{name} must be the same on every rank, not {given}")


def _differs(ranks: Ranks, value: object) -> bool:
    """Whether the ranks' arrays differ by more than rounding, as a random projection shows."""
    entries = _entries(value)
    side = math.isqrt(len(entries)) + 1  # laid out as a square, they need few random numbers
    square = np.pad(entries, (0, side**2 - len(entries))).reshape(side, side)
    mark = np.einsum("ij,i,j", square, *white_noise(2, side))
    marks, sizes = zip(*ranks.gather((mark, norm(entries))))
    return bool(np.ptp(marks) > ALIKE * max(sizes))


def _entries(value: object) -> Array:
    """The finite numbers in an array, a sparse matrix or a sequence of those."""
    if isinstance(value, tuple | list):
        return np.concatenate([np.zeros(0), *map(_entries, value)])
    values = np.asarray(value.tocsr().data if hasattr(value, "tocsr") else value)
    if values.dtype.kind not in "fciu":
        return np.zeros(0)
    return (values.real + values.imag)[np.isfinite(values)].astype(float)


class SharedDiagnostics(Diagnostics):
    """Each measure is one call on all ranks. Under a leader, only the first has `measures`."""

    def __init__(self, measures: Any, run: Callable[[Callable[[], Any]], Any]) -> None:
        self.measures, self.run = measures, run
        self.lam = run(lambda: measures.lam)

    @functools.cached_property
    def sigma(self) -> float:
        return float(self.run(lambda: self.measures.sigma))


def _shared(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: SharedDiagnostics, *args: object, **keywords: object) -> Any:
        return self.run(lambda: method(self.measures, *args, **keywords))

    return call


for _name, _method in vars(Diagnostics).items():
    if callable(_method) and not _name.startswith("_"):
        setattr(SharedDiagnostics, _name, _shared(_method))
