"""Each recipe of the manual runs, and finds its truth, where its library is installed."""

import numpy as np
import pytest
from support import ROOT, error
from test_docs import blocks

RECIPES = blocks(ROOT / "docs/recipes.md")


def recipe(word):
    (code,) = (code for code in RECIPES if word in code)
    return code


def run(code):
    names = {}
    exec(code, names)
    assert names["result"].converged
    return names


@pytest.mark.filterwarnings("default")  # those of the other libraries
@pytest.mark.parametrize(
    "library", ["astra", "pylops", "simpeg", "jax", "sigpy", "skimage", "sklearn"]
)
def test_recipe(library):
    pytest.importorskip(library)
    names = run(recipe("denoise" if library == "skimage" else library))
    assert error(names["result"].x, names["truth"]) < 0.2


@pytest.mark.filterwarnings("default")
def test_the_ert_survey_finds_its_block():
    pytest.importorskip("pygimli")
    names = run(recipe("pygimli"))
    result, truth = names["result"], names["truth"]
    assert error(result.x, truth) < 0.1 < error(names["start"], truth)
    assert np.median(result.x[truth == 30]) < 45
    assert [type(term).__name__ for term in result.penalty] == ["Variation"]


def test_raw_counts_give_the_disc_that_every_view_sees():
    names = run(recipe("dark"))
    seen = np.hypot(*(np.indices((64, 64)) - 31.5)) < 19
    assert error(names["result"].x[12:-12, 12:-12][seen], names["truth"][seen]) < 0.2


@pytest.mark.parametrize("n", [64, 65])
@pytest.mark.parametrize("circle", [True, False])
def test_sinograms_of_scikit_image(n, circle):
    pytest.importorskip("skimage")
    code = recipe("radon").replace("= 64,", f"= {n},")
    names = run(code.replace("(truth, theta)", f"(truth, theta, circle={circle})"))
    assert names["result"].x.shape == (n, n) and (names["columns"] == n) == circle
    assert error(names["result"].x, names["truth"]) < 0.2


def test_a_cube_keeps_its_labels():
    pytest.importorskip("xarray")
    names = run(recipe("xarray"))
    spectra, cube = names["spectra"].transpose("y", "x", "tau"), names["cube"]
    assert spectra.x.equals(cube.x) and spectra.y.equals(cube.y)
    assert error(spectra.values, names["truth"]) < 0.2


def test_the_regressor_is_ridge_regression():
    linear_model = pytest.importorskip("sklearn.linear_model")
    names = run(recipe("sklearn"))
    ours, X = names["Regularized"]().fit(names["X"], names["y"]), names["X"]
    theirs = linear_model.Ridge(alpha=ours.result_.lam**2).fit(X, names["y"])
    assert error(ours.predict(X), theirs.predict(X)) < 1e-9
