"""Rays without a matrix against the stored ones, and beams against exact projections."""

import pickle

import numpy as np
import pytest
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from support import error, random

import fastreg as fr
from fastreg._maps.beams import Beam
from fastreg._maps.geometry import Scanner
from fastreg._maps.intake import as_map

GRIDS = {
    "square": [np.arange(8.0), np.arange(6.0)],
    "inexact": [np.linspace(-0.3, 1.1, 15), np.linspace(0.1, 0.8, 141)],
    "one cell": [[0, 1], [0, 3]],
    "uneven": [np.geomspace(1, 9, 7), np.arange(5.0) ** 2],
    "volume": [np.linspace(-1, 1, 7), np.linspace(0, 0.7, 71), np.arange(20.0) / 10],
    "uneven volume": [np.arange(4.0), np.geomspace(1, 3, 5), np.arange(4.0)],
}


def awkward_rays(edges, count=600):
    """Ends at corners, on lines, inside and outside; rays along and nearly along the lines."""
    rng, points = np.random.default_rng(0), []
    for axis in map(np.asarray, edges):
        loose = rng.uniform(1.5 * axis[0] - axis[-1] / 2, 1.5 * axis[-1] - axis[0] / 2, (2, count))
        pair = np.where(rng.random((2, count)) < 0.5, rng.choice(axis, (2, count)), loose)
        drift = rng.choice([0, 0, 1e-17, 1e-15, -1e-12, 1e-8, -1e-5, 1e-3], count)
        pair[1] = np.where(rng.random(count) < 0.3, pair[0] + drift, pair[1])
        points.append(pair)
    starts, ends = np.stack(points, axis=-1)
    far = rng.choice([0, 0, 0, 10, 1e3, 1e9], (count, 1)) * (ends - starts)
    return starts - far, ends + far


@pytest.mark.usefixtures("simd")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("grid", GRIDS)
def test_rays_have_the_entries_of_ray_matrix(grid, dtype):
    geometry = *awkward_rays(GRIDS[grid]), GRIDS[grid]
    A, stored = fr.operators.rays(*geometry, dtype), fr.operators.ray_matrix(*geometry).toarray()
    rows = (A.T @ np.eye(len(stored), dtype=dtype)).T
    assert rows.dtype == dtype
    assert_allclose(rows, stored, atol=stored.max() * (2e-5 if dtype is np.float32 else 1e-9))


@pytest.mark.usefixtures("simd")
@pytest.mark.parametrize("count", [1, 2, 3, 8, 11])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, complex])
@pytest.mark.parametrize("grid", ["inexact", "uneven", "volume"])
def test_sweep(grid, dtype, count):
    rng, geometry = np.random.default_rng(1), (*awkward_rays(GRIDS[grid], 9000), GRIDS[grid])
    A, stored = fr.operators.rays(*geometry, np.float32), fr.operators.ray_matrix(*geometry)
    x, y = (random(rng, (count, size), dtype) for size in A.shape[::-1])
    gain, tolerance = rng.random((count, A.shape[0])), 1e-5 if dtype is np.float32 else 1e-10
    expected = y + gain * (x @ stored.T)
    z = as_map("A", A).astype(np.dtype(dtype)).sweep(x, y, gain)
    assert error(y, expected) < tolerance and error(z, (gain * expected) @ stored) < tolerance


ANGLES = np.append(np.linspace(0, 2 * np.pi, 8, endpoint=False), [0.3, 2.0, 4.1])
CONE = {"source_distance": 9, "detector_distance": 5}
CENTRE, RADII = np.array([0.3, -0.4, 0.5]), np.array([0.9, 1.3, 0.8])


def ellipsoid(shape, cell):
    """The share of each cell that lies inside, to first order."""
    axes = np.meshgrid(*((np.arange(n) - (n - 1) / 2) * cell for n in shape), indexing="ij")
    scaled = (np.stack(axes, -1) - CENTRE[-len(shape) :]) / RADII[-len(shape) :] + 1e-9
    radius = norms(scaled)
    return np.clip((1 - radius) * radius / norms(scaled / RADII[-len(shape) :]) / cell + 0.5, 0, 1)


def chords(points, directions):
    """The exact lengths of lines in that ellipse or ellipsoid."""
    radii, directions = RADII[-points.shape[-1] :], directions / norms(directions)[..., None]
    p, d = (points - CENTRE[-len(radii) :]) / radii, directions / radii
    square = np.sum(p * d, -1) ** 2 - norms(d) ** 2 * (norms(p) ** 2 - 1)
    return 2 * np.sqrt(square.clip(0)) / norms(d) ** 2


def norms(vectors):
    return np.linalg.norm(vectors, axis=-1)


def frame(axes):
    """As the manual has it: the directions of the central ray and of the columns."""
    c, s, shape = np.cos(ANGLES), np.sin(ANGLES), (-1, *[1] * (axes - 1), axes)
    return (np.c_[0 * c, u, v][:, -axes:].reshape(shape) for u, v in ((c, -s), (s, c)))


def test_parallel_beam_of_an_ellipse():
    A = fr.operators.parallel_beam(
        (200, 180), ANGLES, 70, cell_size=0.02, pixel_size=0.06, center=31.2
    )
    ahead, sideways = frame(2)
    expected = chords(0.06 * (np.arange(70)[:, None] - 31.2) * sideways, ahead)
    assert error(A @ ellipsoid((200, 180), 0.02), expected) < 0.01


def test_fan_beam_of_an_ellipse():
    sheet = {"cell_size": 0.02, "pixel_size": 0.1, "center": 31.2, **CONE}
    A, (ahead, sideways) = fr.operators.fan_beam((200, 180), ANGLES, 70, **sheet), frame(2)
    expected = chords(-9 * ahead, 14 * ahead + 0.1 * (np.arange(70)[:, None] - 31.2) * sideways)
    assert error(A @ ellipsoid((200, 180), 0.02), expected) < 0.01


@pytest.mark.parametrize("fineness", [1, 2])
def test_cone_beam_of_an_ellipsoid(fineness):
    """What is left comes from the rays that graze it, and falls like the size of the cells."""
    shape, cell = (65 * fineness, 90 * fineness, 70 * fineness), 0.04 / fineness
    sheet = {"cell_size": cell, "pixel_size": (0.2, 0.15), "center": (9.5, 21.3), **CONE}
    A, (ahead, sideways) = fr.operators.cone_beam(shape, ANGLES, (24, 44), **sheet), frame(3)
    up = 0.2 * (np.arange(24)[:, None, None] - 9.5) * [1, 0, 0]
    rays = 14 * ahead + 0.15 * (np.arange(44)[:, None] - 21.3) * sideways + up
    assert error(A @ ellipsoid(shape, cell), chords(-9 * ahead, rays)) < 0.025 / fineness


@pytest.mark.usefixtures("simd")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(24))
def test_beams_have_the_entries_of_ray_matrix(seed, dtype):
    """Coarse and fine detectors, off-centre axes, steep cones, and sources in a corner."""
    rng, axes = np.random.default_rng(seed), 2 + seed % 2
    shape = tuple(rng.integers(1, [70, 30, 30] if axes == 3 else [150, 150]).tolist())
    cell, pitch = rng.uniform(0.5, 2, axes), np.exp(rng.uniform(-1.8, 1.8, axes - 1))
    detector = rng.integers(1, 90, axes - 1)
    sheet = ANGLES, detector, cell, pitch, rng.uniform(-1, detector)
    source = max(cell[-2:] * shape[-2:]) / 2 * rng.choice([1.01, 1.5, 10])
    scanner = Scanner.of(shape, *sheet, (source, source / 3) if axes == 3 else None)
    A, stored = Beam(scanner.bundle(), (11, *detector), np.dtype(dtype)), scanner.bundle().matrix()
    for count in (1, 5):
        x, y = (random(rng, (count, size), dtype) for size in A.shape[::-1])
        gain, tolerance = rng.random((count, A.shape[0])), 5e-5 if dtype is np.float32 else 1e-10
        expected = y + gain * (x @ stored.T)
        z = A.sweep(x, y, gain)
        assert error(y, expected) < tolerance and error(z, (gain * expected) @ stored) < tolerance


@pytest.mark.usefixtures("simd")
def test_a_beam_along_a_grid_line_counts_half_to_either_side():
    picture = fr.operators.parallel_beam((2, 2), [0, np.pi / 2], 3) @ np.array([[1.0, 2], [3, 5]])
    assert_allclose(picture, [[2, 5.5, 3.5], [1.5, 5.5, 4]])
    cone = fr.operators.cone_beam((2, 2, 2), [0, np.pi / 2], (1, 1), **CONE)
    assert_allclose(cone @ np.eye(8), 0.25)


def test_a_parallel_volume_is_a_stack_of_slices():
    x = random(np.random.default_rng(0), (11, 7, 9))
    volume, plane = (fr.operators.parallel_beam(s, ANGLES, 12) for s in (x.shape, x.shape[1:]))
    b = np.stack([plane @ picture for picture in x], axis=1)
    assert_allclose(volume @ x, b, atol=1e-12)
    w = np.linspace(1, 2, b.size).reshape(b.shape)
    result = fr.tikhonov(volume, b, lam=1, weights=w)
    assert error(result.x[4], fr.tikhonov(plane, b[:, 4], lam=1, weights=w[:, 4]).x) < 1e-6


BEAMS = {
    "parallel": lambda **given: fr.operators.parallel_beam((3, 9, 8), ANGLES, **given),
    "fan": lambda **given: fr.operators.fan_beam((9, 8), ANGLES, **CONE | given),
    "cone": lambda **given: fr.operators.cone_beam((5, 9, 8), ANGLES, **CONE | given),
}


@pytest.mark.parametrize("beam", BEAMS)
def test_adjoint_scipy_and_pickle(beam):
    rng, A = np.random.default_rng(0), pickle.loads(pickle.dumps(BEAMS[beam]()))
    x, y = random(rng, A.dims), random(rng, A.dimsd)
    assert_allclose(np.sum((A @ x) * y), np.sum(x * (A.T @ y)), 1e-12)
    theirs = spla.lsqr(A, y.ravel(), 2.0, 1e-12, 1e-12)[0]
    assert error(fr.tikhonov(A, y, lam=2).x, theirs.reshape(A.dims)) < 1e-7


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_every_solver_takes_a_beam(dtype):
    truth = fr.problems.tomo(24).x.reshape(24, 24).astype(dtype)
    A = fr.operators.parallel_beam(truth.shape, np.arange(24) * np.pi / 24, dtype=dtype)
    b = fr.problems.add_noise((A @ truth).ravel(), 0.01).astype(dtype).reshape(A.dimsd)
    for solver in (fr.lsqr, fr.tikhonov, fr.tsvd, fr.irls, fr.total_variation, fr.invert):
        x = solver(A, b, **({"lam": 1} if solver is fr.irls else {})).x
        assert x.shape == truth.shape and x.dtype == dtype and error(x, truth) < 0.3, solver


@pytest.mark.parametrize(
    ("beam", "name", "value"),
    [
        ("fan", "source_distance", 4),
        ("cone", "source_distance", -9),
        ("cone", "detector_distance", -9),
        ("cone", "detector", 7),
        ("fan", "detector", (3, 4)),
        ("fan", "pixel_size", 0),
        ("parallel", "cell_size", [1, 2, 3, 4]),
        ("parallel", "center", 400),
        ("parallel", "dtype", complex),
        ("parallel", "offset", (1, 2)),
        ("parallel", "offset", (np.nan, 0, 0)),
        ("fan", "offset", (1, 2, 3)),
        ("fan", "offset", (-6, 0)),
        ("cone", "offset", (0, 0, np.inf)),
        ("cone", "offset", (40, 0, 0)),
        ("parallel", "rays_per_pixel", 0),
        ("fan", "rays_per_pixel", (2, 2)),
        ("cone", "rays_per_pixel", (2, -1)),
        ("cone", "rays_per_pixel", (2, 2, 2)),
        ("cone", "rays_per_pixel", 10**7),
    ],
)
def test_impossible_geometry_is_named(beam, name, value):
    with pytest.raises(ValueError, match=name):
        BEAMS[beam](**{name: value})


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize(
    "given",
    [{"offset": None}, {"offset": 1j}, {"rays_per_pixel": 2.0}, {"rays_per_pixel": True}],
    ids=str,
)
def test_a_wrong_type_is_named(beam, given):
    with pytest.raises(TypeError, match=next(iter(given))):
        BEAMS[beam](**given)


def stored_beam(shape, detector, cell_size, pixel_size, center, offset, rays_per_pixel, **far):
    """The mean of `ray_matrix` over a pixel's rays, from the manual's conventions alone."""
    axes, total = len(shape), 0
    ahead, sideways = frame(axes)
    edges = [o + h * (np.arange(n + 1) - n / 2) for o, h, n in zip(offset, cell_size, shape)]
    for ray in np.ndindex(*rays_per_pixel):
        within = (np.array(ray) + 0.5) / rays_per_pixel - 0.5
        pixels = (np.stack(np.indices(detector), -1) + within - center) * pixel_size
        spots = pixels[..., -1:] * sideways
        if axes == 3:
            spots[..., 0] = pixels[..., 0]
        if far:
            starts = 0 * spots - far["source_distance"] * ahead
            ends = starts + 300 * (spots + far["detector_distance"] * ahead - starts)
        else:
            starts, ends = spots - 1e3 * ahead, spots + 1e3 * ahead
        total += fr.operators.ray_matrix(starts.reshape(-1, axes), ends.reshape(-1, axes), edges)
    return total / np.prod(rays_per_pixel)


@pytest.mark.usefixtures("simd")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["parallel_beam", "fan_beam", "cone_beam"])
@pytest.mark.parametrize("seed", range(12))
def test_offset_grids_and_wide_pixels_have_the_entries_of_ray_matrix(seed, kind, dtype):
    """Grids around the axis and far beside it, and steep cones from above and from below."""
    rng, axes = np.random.default_rng(seed), 2 + (kind == "cone_beam")
    shape, cell = tuple(rng.integers(2, [50, 20, 20][-axes:]).tolist()), rng.uniform(0.5, 2, axes)
    offset = cell * shape * rng.uniform(-1, 1, axes) * [0.1, 0.5, 3][seed % 3]
    detector = tuple(rng.integers(8, 30, axes - 1).tolist())
    radius = max(cell[-2:] * shape[-2:]) / 2 + np.hypot(*offset[-2:])
    spans = np.append(cell[:-2] * shape[:-2] + 2 * abs(offset[:-2]), 2 * radius)
    sheet = {
        "cell_size": cell,
        "pixel_size": 2 * spans / detector,
        "center": np.multiply(detector, rng.uniform(0.4, 0.6, axes - 1)),
        "offset": offset,
        "rays_per_pixel": rng.integers(1, 4, axes - 1),
    }
    if kind != "parallel_beam":
        sheet |= {"source_distance": radius * [1.01, 4][seed // 6], "detector_distance": radius / 3}
    stored = stored_beam(shape, detector, **sheet)
    operator = getattr(fr.operators, kind)(shape, ANGLES, detector, **sheet, dtype=dtype)
    assert operator.dimsd == (len(ANGLES), *detector)
    whole, views = as_map("A", pickle.loads(pickle.dumps(operator))), np.array([1, 4, 9])
    rows = np.arange(stored.shape[0]).reshape(whole.views, -1)[views].ravel()
    for A, matrix, count in ((whole, stored, 1), (whole.select(views), stored[rows], 5)):
        x, y = (random(rng, (count, size), dtype) for size in A.shape[::-1])
        gain, tolerance = rng.random((count, A.shape[0])), 5e-5 if dtype is np.float32 else 1e-10
        expected = y + gain * (x @ matrix.T)
        z = A.sweep(x, y, gain)
        assert error(y, expected) < tolerance and error(z, (gain * expected) @ matrix) < tolerance


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("cells", [-1, 1])
def test_an_offset_of_whole_cells_is_a_part_of_a_larger_grid(beam, cells):
    """Many of these rays run along grid lines."""
    make, shape = getattr(fr.operators, f"{beam}_beam"), (6, 8) if beam == "fan" else (4, 6, 8)
    sheet = {"detector": (5, 9) if beam == "cone" else 9, "cell_size": 0.25}
    sheet |= {} if beam == "parallel" else CONE
    x = random(np.random.default_rng(0), shape)
    found = make(shape, ANGLES, offset=0.25 * cells, **sheet) @ x
    expected = make(np.add(shape, 2), ANGLES, **sheet) @ np.pad(x, (1 + cells, 1 - cells))
    if beam == "parallel":  # whose rows move with the slices
        expected = expected[:, 1 + cells : 5 + cells]
    assert_allclose(found, expected, atol=1e-9)


def test_the_checks_follow_the_grid():
    aside = {"shape": (8, 8), "detector": 8, "offset": (0, 100)}
    assert (fr.operators.parallel_beam(angles=[0], center=-96.5, **aside) @ np.ones(64)).all()
    assert (fr.operators.parallel_beam(angles=[0, np.pi / 2], **aside) @ np.ones(64))[8:].all()
    with pytest.raises(ValueError, match=r"offset.*sees no cell"):
        fr.operators.parallel_beam(angles=[0], **aside)
    near = {"shape": (8, 8), "offset": (6, 0), "source_distance": 3, "detector_distance": 12}
    chords = fr.operators.fan_beam(angles=[0], **near) @ np.ones((8, 8))
    assert_allclose(chords[0, 3:5], 8 * np.hypot(1, 2.5 / 15))
    with pytest.raises(ValueError, match=r"source_distance.*offset"):
        fr.operators.fan_beam(angles=[0, np.pi], **near)
    with pytest.raises(ValueError, match=r"offset.*sees no cell"):
        fr.operators.fan_beam(angles=[np.pi], **near | {"offset": (20, 0)})


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, complex])
def test_rays_per_pixel_bin_a_finer_detector(beam, dtype):
    rng, is_cone = np.random.default_rng(0), beam == "cone"
    coarse, fine = ((4, 5), (12, 15)) if is_cone else (5, 15)
    A = BEAMS[beam](detector=coarse, pixel_size=2.1, center=2.1, rays_per_pixel=3, dtype=np.float32)
    finer = BEAMS[beam](detector=fine, pixel_size=0.7, center=7.3)
    x, y = random(rng, A.dims, dtype), random(rng, A.dimsd, dtype)
    expected = (finer @ x).reshape(-1, 1 + 2 * is_cone, 5, 3)
    found, tolerance = A @ x, 1e-5 if dtype is np.float32 else 1e-12
    assert found.dtype == dtype and found.shape == A.dimsd
    assert error(found.ravel(), expected.mean(axis=(1, 3)).ravel()) < tolerance
    mismatch = np.vdot(y, found) - np.vdot(A.T @ y, x)
    assert abs(mismatch) < tolerance * np.linalg.norm(y) * np.linalg.norm(found)


def test_averaged_rays_reconstruct_from_a_binned_detector():
    truth, angles = fr.problems.tomo(64).x.reshape(64, 64), np.arange(90) * np.pi / 90
    fine = fr.operators.parallel_beam(truth.shape, angles, 384, pixel_size=0.25) @ truth
    b = fr.problems.add_noise(fine.reshape(-1, 16).mean(axis=1), 0.01).reshape(90, 24)
    thin, wide = (
        fr.total_variation(
            fr.operators.parallel_beam(truth.shape, angles, 24, pixel_size=4, rays_per_pixel=k),
            b,
            bounds=(0, None),
        ).x
        for k in (1, 4)
    )
    assert error(wide, truth) < 0.7 * error(thin, truth)


@pytest.mark.parametrize("size", [48, 49])
@pytest.mark.parametrize("circle", [True, False])
def test_the_geometry_of_scikit_image(size, circle):
    radon = pytest.importorskip("skimage.transform").radon
    y, x = np.indices((size, size)) - size // 2
    picture = np.exp(-((y - 5) ** 2 + (x + 7) ** 2) / 20) * (np.hypot(y, x) < size // 2)
    theirs = radon(picture, np.degrees(ANGLES), circle=circle).T
    columns = theirs.shape[1]
    sheet = {"center": columns // 2, "offset": (size - 1) / 2 - size // 2}
    A = fr.operators.parallel_beam(picture.shape, -ANGLES, columns, **sheet)
    assert error(A @ picture, theirs) < 0.02


GOLDEN, VIEWS = (1 + 5**0.5) / 2, np.arange(100)


def test_degrees_are_refused():
    golden = [VIEWS * 111.246, VIEWS * 137.5, VIEWS * 180 / GOLDEN % 180, VIEWS * 23.63 % 360]
    even = [np.linspace(0, 180, n, endpoint=end) for n in range(2, 900) for end in (True, False)]
    for angles in [np.arange(180), *golden, *even]:
        with pytest.raises(ValueError, match="radians"):
            fr.operators.parallel_beam((8, 8), angles)


@pytest.mark.parametrize("step", [np.pi / GOLDEN, *np.radians([111.25, 137.5, -222.5, 23.63])])
def test_golden_angles_are_radians(step):
    picture = np.random.default_rng(0).random((8, 8))
    for angles in (step * VIEWS, step * VIEWS[VIEWS % 3 > 0], np.float32(step * VIEWS)):
        wrapped = angles.astype(float) % (2 * np.pi)
        found, expected = (
            fr.operators.parallel_beam((8, 8), a) @ picture for a in (angles, wrapped)
        )
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_manual_cures_a_mirrored_picture():
    rng = np.random.default_rng(0)
    picture, angles = rng.random((9, 12)), rng.uniform(0, 6, 7)

    def fan(angles, center):
        distances = {"source_distance": 20, "detector_distance": 10}
        return fr.operators.fan_beam(picture.shape, angles, 16, center=center, **distances)

    data = fan(angles, 6.2) @ picture
    for turned, mirror in ((np.pi - angles, picture[::-1]), (-angles, picture[:, ::-1])):
        np.testing.assert_allclose(fan(turned, 15 - 6.2) @ mirror, data[:, ::-1], atol=1e-9)
        assert not np.allclose(fan(-angles, 6.2) @ mirror, data, atol=0.1)
    there, back = (fr.operators.parallel_beam(picture.shape, a) for a in (angles, -angles))
    np.testing.assert_allclose(back @ picture[::-1], there @ picture, atol=1e-9)
