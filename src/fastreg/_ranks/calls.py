"""A public call on all ranks at once."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fastreg._diagnostics.diagnose import Diagnostics
from fastreg._maps.rows import dot, norm
from fastreg._problem.model import white_noise
from fastreg._ranks.exchange import PARTED, Ranks
from fastreg._ranks.hosts import arithmetic
from fastreg._ranks.leader import Team
from fastreg._records.result import Result
from fastreg._units import plain_arguments

OWN = ("b", "sigma", "weights", "progress")  # the numbers that may differ from rank to rank
SAME_X = 1e-5  # by which the ranks' x may differ; even single precision rounds by far less


class Callers(Ranks):
    def call(
        self, solver: Callable[..., Any], args: Sequence[object], keywords: Mapping[str, object]
    ) -> Any:
        return self.together(lambda: _solve(self, solver, plain_arguments(solver, args, keywords)))


def _solve(ranks: Ranks, solver: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    _require_same(ranks, arguments)
    if len(set(ranks.gather(arithmetic()))) == 1:
        answer = solver(**arguments)
        if isinstance(answer, Result):
            return _agreed(ranks, answer)
        return SharedDiagnostics(answer, ranks.together)
    _require_close(ranks, arguments)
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
        name: str(value)
        for name, value in arguments.items()
        if isinstance(value, str | numbers.Real) and name not in OWN
    }
    calls = ranks.gather(simple)
    for name in sorted(set().union(*calls)):
        given = [call.get(name) for call in calls]
        if len(set(given)) > 1:
            raise ValueError(f"{name} must be the same on every rank, not {given}")


def _require_close(ranks: Ranks, arguments: Mapping[str, object]) -> None:
    """A leader reads only its own arrays, which the others' may miss by rounding alone."""
    for name in ("L", "prior", "x0", "bounds", "equality"):
        sizes = ranks.gather(_size(arguments.get(name)))
        if np.ptp(sizes) > SAME_X * max(sizes):
            raise ValueError(f"{name} must be the same on every rank")


def _size(value: object) -> float:
    if isinstance(value, tuple | list):
        return sum(map(_size, value))
    values = np.asarray(value.tocsr().data if hasattr(value, "tocsr") else value)
    return float(abs(values[np.isfinite(values)]).sum()) if values.dtype.kind in "fciu" else 0.0


def _agreed(ranks: Ranks, result: Result) -> Result:
    """Ranks that were given different priors, say, may take the same steps to different ends."""
    x = result.x.ravel()
    marks, sizes = zip(*ranks.gather((dot(x, white_noise(1, len(x))[0]), norm(x))))
    if np.ptp(marks) > SAME_X * max(sizes):
        raise RuntimeError(PARTED)
    return result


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
