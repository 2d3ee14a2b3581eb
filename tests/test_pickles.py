"""Results that an earlier release has pickled."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stored_objects import AUTOMATIC, OBJECTS
from support import ROOT

import fastreg as fr

# The first entry of x, lam, the steps and the residual norm, as that release reads them.
VERSION_1 = {
    "direct": (0.420493026928349, 0.027377836558894104, 0, 0.013909272189882674),
    "unfinished": (0.6551893954485055, 0, 2, 0.860536498456022),
    "variation": (0.5202523232191648, 0.5, 27, 0.18017787078826308),
    "nonlinear": (4.1165801236559e-18, 0, 5, 0),
}
# The first entries of x and of the residual, the products, and the kind of certificate.
VERSION_2 = {
    "direct": (0.0037218683758432625, -0.012350745665827612, 2, "error bound"),
    "unfinished": (0.14016107480027357, -0.12495379328815481, 13, "estimated gap"),
    "variation": (0.7861095851263987, -0.06069593087245706, 82, "duality gap"),
    "columns": (0.0037218683758432625, -0.012350745665827612, 4, "error bound"),
    "nonlinear": (2.021252805094546, 0.02125280509454619, 0, "estimated change of the fit"),
}


@pytest.fixture(scope="module")
def results():
    return pickle.loads((ROOT / "tests/pickles/version_1.pickle").read_bytes())


def test_values_are_kept(results):
    for name, expected in VERSION_1.items():
        result = results[name]
        assert (result.x[0], result.lam, result.iterations, result.residual_norm) == expected
    assert results["unfinished"].status is fr.Status.MAXITER
    assert results["direct"].choice.value == results["direct"].lam
    assert len(results["unfinished"].history) == 2
    assert_array_equal(results["columns"].x[0], [0.541001628665438, 1.082003257330876])
    assert all(isinstance(each, fr.History) for each in results["columns"].history)


@pytest.mark.parametrize("name", [*VERSION_1, "columns"])
def test_old_results_print_and_pickle_again(name, results):
    result = results[name]
    assert isinstance(result, fr.Result) and result.converged == (name != "unfinished")
    assert result.plan is result.certificate is result.products is result.forward_calls is None
    assert result.message in str(result) and "None" not in str(result)
    assert repr(result.choice) and repr(result.history)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_an_old_fit_can_be_diagnosed(results):
    result = results["nonlinear"]
    assert fr.diagnose(result, sigma=1).std() == pytest.approx(1 / result.jacobian.diagonal())


def test_an_old_fit_says_what_it_has_not_kept(results):
    assert results["nonlinear"].draws is None
    with pytest.warns(UserWarning, match="has not kept its fit's sigma"):
        fr.diagnose(results["nonlinear"])


def test_version_4_opens_whole():
    results = pickle.loads((ROOT / "tests/pickles/version_4.pickle").read_bytes())
    drawn, fit = results["drawn"], results["fit"]
    assert drawn.draws.shape == (5, 3) and (drawn.interval()[1] == drawn.draws.max(axis=0)).all()
    J = fit.jacobian[[0, 1, 3]] / np.array([[0.1], [0.2], [0.4]])
    expected = np.linalg.inv(J.T @ J + 4 * np.array([[1, -1], [-1, 1]]))
    assert_allclose(fr.diagnose(fit).posterior_covariance(), expected)


def test_version_3_opens_whole():
    results = pickle.loads((ROOT / "tests/pickles/version_3.pickle").read_bytes())
    chosen, counted = results["chosen"], results["counted"]
    assert chosen.penalty == (fr.penalties.Variation(),) == chosen.choice.penalties[0].penalty
    assert chosen.choice.penalties[1].x.shape == chosen.x.shape == (40,)
    assert counted.misfit == fr.misfits.Poisson(0.5) and counted.penalty[1].weight == 2
    assert_array_equal(counted.penalty[0].L, [[1, -1]])
    assert "Variation" in str(chosen)


def test_version_2_opens_whole():
    results = pickle.loads((ROOT / "tests/pickles/version_2.pickle").read_bytes())
    for name, expected in VERSION_2.items():
        result = results[name]
        found = result.x.flat[0], result.residual.flat[0], result.products, result.certificate.kind
        assert found == expected and result.plan.method in str(result)
    assert results["direct"].choice.noise_kind == "white"
    assert_array_equal(results["nonlinear"].transform_slope, results["nonlinear"].x)


def test_protocol_5_opens():
    """It is Python 3.14's default, and names a module that NumPy 1 lacks."""
    stored = (ROOT / "tests/pickles/protocol_5.pickle").read_bytes()
    assert stored[1] == 5 and b"numpy._core.numeric" in stored
    assert_allclose(pickle.loads(stored).x, [[0, 0.5], [1, 1.5], [2, 2.5]], atol=1e-15)


@pytest.mark.parametrize("name", OBJECTS)
def test_other_objects_from_the_release_of_version_3_still_work(name):
    figure, *states = pickle.loads((ROOT / "tests/pickles/objects_3.pickle").read_bytes())[name]
    make, use = OBJECTS[name]
    figures = [figure, use(make())] if name in AUTOMATIC else [figure]
    for state in states:
        found = use(pickle.loads(state))
        assert any(np.allclose(found, each, 1e-5, 0) for each in figures), (found, figures)


def test_version_5_opens_whole():
    result = pickle.loads((ROOT / "tests/pickles/version_5.pickle").read_bytes())
    assert result.misfit == fr.misfits.Quantile(0.4) and list(result.choice.sigmas) == ["a", "b"]
    assert_allclose([*result.x, *result.nuisance], [1, 5, -3], atol=0.1)


def test_older_results_have_no_nuisance_and_no_levels(results):
    assert results["direct"].nuisance is results["direct"].choice.sigmas is None
