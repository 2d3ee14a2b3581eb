"""The automatic choices are those that were recorded. `benchmarks/drift.py` records them anew."""

import automatic_calls
import pytest

RECORDED = automatic_calls.read()
QUICK = 100  # products, up to which a call is among the default tests
LONG = 25_000  # and beyond which only the benchmark makes it


def test_every_call_is_recorded():
    assert list(RECORDED) == automatic_calls.NAMES


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * (record.products > QUICK))
        for name, record in RECORDED.items()
        if record.products <= LONG
    ],
)
def test_choices_have_not_drifted(name):
    """Another BLAS may end a solve some steps apart, which moves a flat choice a little."""
    now, then = automatic_calls.run(name), RECORDED[name]
    assert (now.penalty, now.status) == (then.penalty, then.status)
    assert now.lam == pytest.approx(then.lam, 0.05) and now.sigma == pytest.approx(then.sigma, 0.05)
    assert now.error == pytest.approx(then.error, 0.05)
    assert now.products <= 1.25 * then.products + 10
