"""The examples on real measurements, which are not in the repository."""

import crosshole
import gravity_survey
import impedance
import nmr_decay
import nmr_map
import numpy as np
import pytest
import scipy.io
import scipy.signal
import sounding
import tooth
from numpy.testing import assert_allclose
from support import ROOT, error, run_python

import fastreg as fr


def test_main_example(tmp_path):
    output = run_python(ROOT / "examples/tomography.py", "--size", 48, cwd=tmp_path)
    assert float(output.split("error ")[1].split(",")[0]) < 0.1
    assert (tmp_path / "tomography.png").stat().st_size > 10_000


def test_tooth(data_file):
    A, b, angle = tooth.load(data_file("ct_tooth/tooth.npz"))
    fit = angle % 2 == 0
    assert error(A[~fit] @ fr.tikhonov(A[fit], b[fit]).x, b[~fit]) <= 0.023
    fit = angle % 9 == 0
    result = fr.invert(A[fit], b[fit], (200, 200), bounds=(0, None))
    assert result.penalty == (fr.penalties.Variation(),)
    assert error(A[~fit] @ result.x.ravel(), b[~fit]) < 0.025


@pytest.mark.long
def test_tooth_at_full_resolution(data_file, tmp_path):
    output = run_python(ROOT / "examples/ct_scan.py", data_file("ct_tooth/tooth.npz"), cwd=tmp_path)
    assert float(output.split("angles ")[1].split()[0]) < 0.05


@pytest.mark.parametrize("reorthogonalize", [None, False])
@pytest.mark.parametrize(("name", "size"), [("illc1033", 10302.3152), ("well1033", 10278.8223)])
def test_surveying_matrices(name, size, reorthogonalize, data_file):
    arrays = {"spmatrix": False} if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else {}
    A, b = (
        scipy.io.mmread(data_file(f"lsq_harwell_boeing/{name}{end}.mtx.gz"), **arrays)
        for end in ("", "_rhs1")
    )
    result = fr.lsqr(A, b, stop="converged", reorthogonalize=reorthogonalize)
    assert_allclose(result.residual_norm, 0.75215787, 2e-8)
    assert_allclose(result.solution_norm, size, 1e-7)


def test_crosshole(data_file):
    A, b, stated = crosshole.load(data_file("crosshole_arrenaes/AM13_data.mat"))
    velocity = 1 / fr.tikhonov(A, b, lam="gcv", **stated).x
    assert_allclose([velocity.min(), velocity.max()], [0.12, 0.18], 0.1)


def test_sandstone(data_file):
    A, b = nmr_decay.load(data_file("nmr_sandstone/CPMG_bunter.txt"))
    result = fr.tikhonov(A, b, bounds=(0, None), draws=200)
    (mean, volume), (low, high) = (
        nmr_decay.summarize(result.x),
        result.interval(of=nmr_decay.summarize),
    )
    assert (
        (low < (12.777, 22.078)).all()
        and (high > (12.777, 22.078)).all()
        and (high < 1.3 * low).all()
    )
    assert abs(mean / 12.777 - 1) < 0.05 and abs(volume / 22.078 - 1) < 0.02


def test_nmr_map_meets_its_optimality_conditions(data_file):
    K1, K2, M = nmr_map.load(data_file("nmr_t1t2/T1IRT2.dat"), 64)
    X = fr.tikhonov(fr.operators.kronecker(K1, K2), M, lam=0.05, bounds=(0, None)).x
    gradient = K1.T @ (K1 @ X @ K2.T - M) @ K2 + 0.05**2 * X
    pull = np.where(X > 0, gradient, gradient.clip(max=0))
    assert X.min() == 0 and np.linalg.norm(pull) < 1e-5 * 0.05**2 * np.linalg.norm(X)


@pytest.mark.parametrize("ohms", [1, 1e-3, 1e6])
@pytest.mark.parametrize("henries", [1, 1e-6, 1e-9])
def test_impedance_has_a_few_broad_peaks(ohms, henries, data_file):
    path = data_file("impedance_battery/exampleData.csv")
    result, in_si = impedance.invert(path, henries, ohms), impedance.invert(path)
    x = result.x
    peaks = scipy.signal.find_peaks(x)[0]
    assert result.converged and error(x, in_si.x) < 1e-4
    assert list(peaks) == list(scipy.signal.find_peaks(in_si.x)[0])
    assert_allclose(result.nuisance * [ohms, henries], in_si.nuisance, 1e-5)
    assert_allclose(in_si.nuisance, [0.015, 1.7e-7], 0.05)
    assert 2 <= len(peaks) <= 5
    assert scipy.signal.peak_widths(x, peaks)[0].min() > 7  # half a decade
    assert min(abs(np.log10(impedance.TAU[peaks] / 0.03))) < 0.3


def test_sounding_model_against_the_series_for_two_layers():
    outer = np.geomspace(3, 300, 9)
    depth, images = sounding.TOPS[10], np.arange(1, 400)

    def potential(r):  # 100 ohm m over 400, so each image is 0.6 of the one before
        return 100 * (
            1 / r + 2 * (0.6**images / np.hypot(r[:, None], 2 * images * depth)).sum(axis=1)
        )

    expected = (outer**2 - 1) / 2 * (potential(outer - 1) - potential(outer + 1))
    layers = np.log(np.where(depth > sounding.TOPS, 100, 400))
    assert_allclose(np.exp(sounding.forward_model(outer, np.ones(9))(layers)), expected, 1e-5)


def test_soundings(data_file):
    result, *_ = sounding.invert(data_file("ves_myanmar/Aung_San_Feb_07_raw.csv"), 0.06)
    assert result.converged and result.draws.std(axis=0).max() < 1
    assert_allclose(result.residual_norm, 24**0.5, 1e-3)
    with pytest.warns(fr.ConvergenceWarning, match="No model fits"):
        result, *_ = sounding.invert(data_file("ves_myanmar/Mawlamyine_data_locations_1.csv"), 0.06)
    assert result.status is fr.Status.UNREACHABLE


def test_occam_stays_smooth_when_no_model_fits(data_file):
    path = data_file("ves_myanmar/Mawlamyine_data_locations_1.csv")
    outer, inner, *_, apparent = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    b, n = np.log(apparent), len(sounding.TOPS)
    posed = sounding.forward_model(outer, inner), b, np.full(n, b.mean())
    automatic = fr.gauss_newton(*posed, L=fr.operators.difference(n))
    exact = fr.gauss_newton(*posed, L=fr.operators.difference(n), lam=automatic.lam, rtol=1e-8)
    with pytest.warns(fr.ConvergenceWarning, match="No model fits"):
        occam, *_ = sounding.invert(path, 0.06)
    assert_allclose(np.exp(occam.x.max()), 4000, 0.5)
    assert_allclose(np.exp(automatic.x.max()), np.exp(exact.x.max()), 0.15)
    assert occam.solution_norm < 1.5 * automatic.solution_norm
    assert 0.06 * occam.residual_norm < 1.1 * automatic.residual_norm


def test_rounding_in_a_jacobian_does_not_steer_lam(data_file):
    path = data_file("ves_myanmar/Mawlamyine_data_locations_1.csv")
    outer, inner, *_, apparent = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    forward, n, firsts = sounding.forward_model(outer, inner), len(sounding.TOPS), []
    for k in range(4):
        b, lams = np.log(apparent) * (1 + 1e-13 * k), []
        steered = {"L": fr.operators.difference(n), "callback": lambda s, to=lams: to.append(s.lam)}
        fr.gauss_newton(forward, b, np.full(n, b.mean()), **steered)
        firsts.append(lams[0])
    assert_allclose(firsts, firsts[0], 0.01)


def test_gravity(data_file):
    stations, b = gravity_survey.load(data_file("gravity_bushveld/bushveld_gravity.csv"))
    west = stations[:, 0] < -1e5
    stations, b, fit = stations[west], b[west], np.arange(west.sum()) % 5 > 0
    A = gravity_survey.attraction(stations, stations[fit])
    assert error(A[~fit] @ fr.tikhonov(A[fit], b[fit]).x, b[~fit]) < 0.3
