"""The example of two instruments, whose noise levels and offsets are unknown."""

import pytest
import two_instruments
from support import ROOT, error, run_python
from two_instruments import NOISE, OFFSET


@pytest.mark.parametrize("seed", range(10))
def test_together_they_give_the_profile_the_levels_and_the_offsets(seed):
    A, b, groups, truth = two_instruments.survey(seed)
    results = two_instruments.invert(A, b, groups)
    assert all(result.converged for result in results.values())
    errors = {name: error(result.x, truth) for name, result in results.items()}
    assert errors["together"] < 0.12 and errors["together"] < 0.8 * errors["gravity alone"]
    assert errors["magnetic alone"] > 0.6 and errors["naive stack"] > 0.6

    together = results["together"]
    assert together.x.min() >= 0 and together.x.max() <= 1
    assert together.choice.sigmas == pytest.approx(NOISE, rel=0.2)
    offsets = dict(zip(together.choice.sigmas, together.nuisance))
    # A uniform layer pulls almost like an offset, so the gravimeter's is the less certain.
    assert abs(offsets["gravity"] - OFFSET["gravity"]) < 4 * NOISE["gravity"]
    assert abs(offsets["magnetic"] - OFFSET["magnetic"]) < 0.5 * NOISE["magnetic"]


def test_the_program_draws_its_picture(tmp_path):
    run_python(ROOT / "examples/two_instruments.py", cwd=tmp_path)
    assert (tmp_path / "two_instruments.png").stat().st_size > 10_000
