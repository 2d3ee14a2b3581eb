"""Other libraries' arrays and operators: what they carry is honoured, or named in a complaint."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from support import error, noisy

import fastreg as fr

A, B, X, _ = noisy("tomo", 8, 0.01)
A, HIDDEN = A[:50], np.arange(50) % 7 == 0
B = B[:50]
SPOILT = np.where(HIDDEN, 1e3, B)
PLAIN = fr.tikhonov(A, B, lam=1).x


def dask_masked(values, mask):
    da = pytest.importorskip("dask.array")
    return da.ma.masked_array(da.from_array(values, 20), mask)


def astropy_masked(values, mask):
    return pytest.importorskip("astropy.utils.masked").Masked(values, mask)


def astropy_nddata(values, mask):
    return pytest.importorskip("astropy.nddata").NDData(values, mask=mask)


def astropy_items(values, mask):
    return list(astropy_masked(values[:, None], mask[:, None]))


def masked_items(values, mask):
    return [np.ma.array([value], mask=hidden) for value, hidden in zip(values, mask)]


@pytest.mark.parametrize(
    "masked", [dask_masked, astropy_masked, astropy_nddata, astropy_items, masked_items]
)
def test_a_mask_leaves_data_out_and_is_refused_elsewhere(masked):
    expected = fr.tikhonov(A[~HIDDEN], B[~HIDDEN], lam=1).x
    assert error(fr.tikhonov(A, masked(SPOILT, HIDDEN), lam=1).x.ravel(), expected) < 1e-8
    with pytest.raises(ValueError, match="prior has masked entries"):
        fr.tikhonov(A, B, lam=1, prior=masked(X, X > 0))
    with pytest.raises(ValueError, match="psf has masked entries"):
        fr.operators.convolution(masked(B, HIDDEN), 80)


@pytest.fixture(params=["astropy.units", "pint", "unyt"])
def q(request):
    library = pytest.importorskip(request.param)
    make = getattr(library, "Quantity", None) or library.unyt_array
    return lambda values, unit: make(np.asarray(values, float), unit)


def test_units_are_converted_to_those_of_b(q):
    given = {"bounds": (0.1, 0.7), "prior": X / 2, "sigma": 0.2}
    expected = fr.tikhonov(A, B, lam=1, **given).x
    bounds, prior = (q(10, "cm"), q(700, "mm")), q(50 * X, "cm")
    for noise in (
        {"sigma": q(20, "cm")},
        {"sigma": q(400 * np.eye(50), "cm**2")},
        {"weights": q(0.05, "1/cm")},
    ):
        found = fr.tikhonov(A, q(B, "m"), lam=1, bounds=bounds, prior=prior, **noise)
        assert error(found.x, expected) < 1e-7
    slowness = fr.tikhonov(q(A.toarray(), "m"), q(B, "s"), lam=1, bounds=(0.1, q(700, "s/km")))
    assert error(slowness.x, fr.tikhonov(A, B, lam=1, bounds=(0.1, 0.7)).x) < 1e-7
    assert (
        error(
            fr.factorize(A).tikhonov(q(B, "m"), lam=1, prior=prior).x,
            fr.tikhonov(A, B, lam=1, prior=X / 2).x,
        )
        < 1e-8
    )


def test_a_forward_model_may_answer_in_another_unit(q):
    for jac in (None, lambda x: 100 * A, lambda x: q(1000 * A.toarray(), "mm")):
        found = fr.gauss_newton(lambda x: q(100 * (A @ x), "cm"), q(B, "m"), 0 * X, jac=jac, lam=1)
        assert error(found.x, PLAIN) < 1e-5


def test_a_list_of_quantities_takes_the_unit_of_the_first(q):
    rows = [q([1, 0], "m"), q([0, 200], "cm")]
    assert_allclose(fr.tikhonov(rows, q([3, 4], "s"), lam=0).x, [3, 2])


def test_the_offset_of_a_scale_moves_a_prior_and_no_error_bar():
    q = pytest.importorskip("pint").Quantity
    found = fr.tikhonov(
        np.eye(2), q([280.0, 290], "K"), lam=1, prior=q(0, "degC"), sigma=q(1, "degC")
    )
    assert_allclose(found.x, (np.array([280, 290]) + 273.15) / 2)


def test_xarray_passes_on_what_it_holds():
    xr, pint = pytest.importorskip("xarray"), pytest.importorskip("pint")
    b, prior = xr.DataArray(pint.Quantity(B, "m")), xr.DataArray(pint.Quantity(100 * X, "cm"))
    assert error(*(fr.tikhonov(A, d, lam=1, prior=p).x for d, p in ((b, prior), (B, X)))) < 1e-8
    with pytest.raises(ValueError, match="has NaN"):  # which is what xarray makes of a mask
        fr.tikhonov(A, xr.DataArray(dask_masked(SPOILT, HIDDEN)))


def test_an_astropy_model_is_a_function_like_any_other():
    model = pytest.importorskip("astropy.modeling.models").Linear1D(2, 1)
    assert_allclose(fr.gauss_newton(model, [3, 5], np.zeros(2), lam=0).x, [1, 2])


def test_lengths_and_angles(q):
    edges, start = [np.arange(4.0)] * 2, [[0, 0.5]]
    mixed = fr.operators.ray_matrix(
        q(start, "m"), q([[300, 250]], "cm"), [q(100 * e, "cm") for e in edges]
    )
    assert_allclose(
        mixed.toarray(), fr.operators.ray_matrix(start, [[3, 2.5]], edges).toarray(), atol=1e-12
    )
    turned = [
        fr.operators.parallel_beam((8, 8), a) for a in (q([20, 70], "deg"), np.radians([20, 70]))
    ]
    assert_allclose(turned[0] @ X, turned[1] @ X, atol=1e-12)
    plain = fr.operators.parallel_beam((8, 8), [0.3, 1], cell_size=2, offset=(3, -1))
    for offset in (q([0.3, -0.1], "cm"), (q(0.3, "cm"), q(-1, "mm"))):
        shifted = fr.operators.parallel_beam((8, 8), [0.3, 1], cell_size=q(2, "mm"), offset=offset)
        assert_allclose(shifted @ X, plain @ X, atol=1e-12)


def test_a_unit_that_cannot_be_honoured_is_named(q):
    with pytest.warns(UserWarning, match="sigma is in s"):
        fr.tikhonov(A, q(B, "m"), lam=1, sigma=q(1, "s"))
    with pytest.warns(UserWarning, match="bounds is in k"):
        fr.tikhonov(q(A.toarray(), "m"), q(B, "s"), lam=1, bounds=(0, q(1, "kg")))
    with pytest.raises(ValueError, match="b mixes"):
        fr.tikhonov(np.eye(2), [q(1, "m"), q(1, "s")])
    with pytest.warns(UserWarning, match="prior is in s"):
        fr.tikhonov(A, q(B, "m"), lam=1, prior=q(X, "s"))
    with pytest.warns(UserWarning, match="psf is in m"):
        fr.operators.convolution(q(B, "m"), 80)


def pydata(kind):
    return lambda matrix: getattr(pytest.importorskip("sparse"), kind)(
        scipy.sparse.coo_matrix(matrix)
    )


def jax_padded(matrix):
    sparse = pytest.importorskip("jax.experimental.sparse")
    return sparse.BCOO.fromdense(matrix.toarray(), nse=matrix.nnz + 9)


def jax_rows(matrix):
    return pytest.importorskip("jax.experimental.sparse").BCSR.fromdense(matrix.toarray())


def gimli(kind):
    def make(matrix):
        pg = pytest.importorskip("pygimli")
        entries = pg.matrix.SparseMapMatrix(*matrix.shape)
        for (i, j), value in matrix.todok().items():
            entries.setVal(int(i), int(j), float(value))
        block = pg.matrix.BlockMatrix()
        block.addMatrix(entries, 0, 0)
        rows, dense = pg.matrix.SparseMatrix(entries), pg.Matrix(matrix.toarray())
        return {"map": entries, "rows": rows, "dense": dense, "block": block}[kind]

    return make


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        pydata("COO"),
        pydata("GCXS"),
        pydata("DOK"),
        jax_padded,
        jax_rows,
        *map(gimli, ["map", "rows", "dense", "block"]),
    ],
)
def test_other_sparse_matrices(convert):
    given, L = convert(A), fr.operators.difference((8, 8))
    assert error(fr.tikhonov(given, B, lam=1).x, PLAIN) < 1e-5
    assert error(fr.operators.prepare(given) @ X, A @ X) < 1e-5
    penalty = fr.penalties.Norm(convert(L))
    assert error(fr.invert(A, B, penalty=penalty, lam=1).x, fr.tikhonov(A, B, L=L, lam=1).x) < 1e-5


def with_adjoint(B):
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: B.T @ y, dtype=float)


@pytest.mark.parametrize("factor", [10, 0.1, 1.3, -1])
@pytest.mark.parametrize(
    "solve",
    [
        lambda M: fr.lsqr(M, B),
        lambda M: fr.lsqr(M, B, stop=None, maxiter=5),
        lambda M: fr.lsqr(M, B, lam=1, maxiter=20),
        lambda M: fr.gauss_newton(M.matvec, B, np.zeros(64), jac=lambda x: M, lam=1, maxiter=3),
    ],
)
def test_a_wrong_factor_in_the_adjoint_is_named_and_is_no_success(factor, solve):
    with pytest.warns(UserWarning, match=f"about {factor} times the adjoint"):
        result = solve(with_adjoint(factor * A))
    assert result.status is fr.Status.WRONG_ADJOINT and not result.converged


@pytest.mark.filterwarnings("ignore:.*is not the adjoint")
@pytest.mark.parametrize("solve", [fr.tikhonov, fr.irls, fr.invert])
@pytest.mark.parametrize("wrong", [10 * A, A[::-1], A.multiply(np.arange(64) % 2)])
def test_a_wrong_adjoint_gives_the_right_x_or_says_so(solve, wrong):
    result, right = solve(with_adjoint(wrong), B, lam=1), solve(A, B, lam=1)
    assert result.status is fr.Status.WRONG_ADJOINT or error(result.x, right.x) < 0.01


def test_a_slight_mismatch_is_measured_and_let_pass():
    rough = A.copy()
    rough.data *= 1 + 0.03 * np.random.default_rng(0).choice([-1, 1], A.nnz)
    with pytest.warns(UserWarning, match=r"differ by [23]\.\d%"):
        assert fr.lsqr(with_adjoint(rough), B, stop=None, maxiter=5).converged


def test_plain_back_projection_is_a_scaled_adjoint():
    transform = pytest.importorskip("skimage.transform")
    angles = np.arange(0, 180, 6.0)
    radon = LinearOperator(
        (46 * 30, 32 * 32),
        lambda x: transform.radon(x.reshape(32, 32), angles, circle=False).ravel(),
        lambda y: transform.iradon(y.reshape(46, 30), angles, 32, None, circle=False).ravel(),
        dtype=float,
    )
    with pytest.warns(UserWarning, match=r"about 0\.05\d* times"):  # pi / (2 x 30 angles)
        assert not fr.lsqr(radon, radon @ np.ones(32 * 32), stop=None, maxiter=3).converged


def stops_on(answer):
    result = fr.lsqr(A, B, stop=None, maxiter=3, callback=lambda state: answer)
    return result.status is fr.Status.STOPPED


@pytest.mark.parametrize(
    ("library", "maker"),
    [("numpy", "array"), ("xarray", "DataArray"), ("jax.numpy", "array"), ("torch", "tensor")],
)
def test_a_callback_may_answer_with_any_boolean(library, maker):
    make = getattr(pytest.importorskip(library), maker)
    assert stops_on(make(True)) and stops_on(np.True_)
    others = make(False), make(1), make(1.0), make([True, True]), 1, [True], "bool", object()
    assert not any(map(stops_on, others))


def test_sigpy_operators_serve_in_every_role():
    linop, rng = pytest.importorskip("sigpy").linop, np.random.default_rng(0)
    shape, units = (4, 6), np.eye(24, dtype=complex).reshape(24, 4, 6)
    truth, coil = rng.random(shape), rng.random(shape) + 1j * rng.random(shape)
    F, L = linop.FFT(shape) * linop.Multiply(shape, coil), linop.FiniteDifference(shape)
    W = linop.Multiply(shape, 1 + rng.random(shape))
    f, d, w = (np.array([M(unit).ravel() for unit in units]).T for M in (F, L, W))
    b = F(truth + 0j)
    found = fr.tikhonov(F, b, L=L, weights=W, lam=0.3)
    assert found.x.shape == shape
    assert error(found.x, fr.tikhonov(f, b.ravel(), L=d, weights=w, lam=0.3).x) < 1e-8
    term = fr.penalties.Norm(L)
    found = fr.invert(W, truth, penalty=term, lam=1)
    assert found.x.dtype == float and repr(term).startswith("Norm(L=<48 x 24")
    assert error(found.x, fr.tikhonov(w.real, truth.ravel(), L=d.real, lam=1).x) < 1e-8
    fit = fr.gauss_newton(W, truth, np.zeros(shape), jac=lambda x: W, L=L, lam=1)
    assert error(fit.x, found.x) < 1e-6
