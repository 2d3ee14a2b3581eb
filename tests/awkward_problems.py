"""Awkward problems for every solver, each drawn from a seed. `awkward_judges` judges them."""

import math
from dataclasses import replace

import numpy as np
from awkward_cases import Case, cell_weighted, differences
from awkward_traits import Traits
from scipy import sparse

import fastreg as fr

# The share of each size. Most cases are small, because a reference costs n**3.
SIZE_SHARES = {"small": 0.755, "medium": 0.2, "large": 0.04, "huge": 0.005}
ALL_SIZES = tuple(SIZE_SHARES)
QUICK_SIZES = ("small", "medium")
# The numbers of unknowns at which the plan changes algorithm. 1225 and 3025 are square grids.
THRESHOLDS = {"medium": (300, 400), "large": (700, 1000, 1024, 1225), "huge": (2500, 3000, 3025)}
# The numbers of data at which it does.
DATA_THRESHOLDS = (1500, 2048)
# The solvers with more routes get more cases.
SOLVER_SHARES = {
    "tikhonov": 0.33,
    "factorize": 0.04,
    "tsvd": 0.04,
    "lsqr": 0.1,
    "gmres": 0.04,
    "rrgmres": 0.04,
    "irls": 0.18,
    "total_variation": 0.17,
    "gauss_newton": 0.06,
}
INVERT_SHARE = 0.2  # of all cases, which take the place of those above
KERNELS = ("heat", "shaw", "gravity", "phillips", "deriv2")
SPARSE_FAMILIES = ("sparse", "blur", "tomo", "identity")
# Once equilibrated, these are well conditioned or exactly rank-deficient, so lam may be 0.
WELL_POSED_FAMILIES = ("gaussian", "positive", "sparse", "deficient", "dominant")
HEAVY = 1e4  # the weight of rows that stand in for constraints
COLUMN_DECADES = 8  # unknowns in unrelated units
DENSE_CONIC_ROWS = 150  # CVXPY takes seconds on a dense matrix of 400 columns and more rows
CLEAR_GAP = 1.1  # the ratio of singular values at which a truncation is well defined
BEND = 0.2  # keeps the slope of the nonlinear model between 1 and 1.2


def draw(seed, sizes=ALL_SIZES, invert_share=INVERT_SHARE):
    """The case of this seed. One whose size is among `sizes` does not depend on the others."""
    return _drawing(seed, sizes, invert_share).case()


def solver_of(seed, sizes=ALL_SIZES):
    """The solver of this seed's case, without the cost of drawing it."""
    return _drawing(seed, sizes).solver


def traits_of(seed):
    """Those of `awkward_traits` that this seed's case has."""
    return getattr(_drawing(seed, ALL_SIZES), "traits", set())


def _drawing(seed, sizes, invert_share=INVERT_SHARE):
    general = np.random.default_rng([seed, 1]).random() < invert_share
    return (_Experiment if general else _Drawing)(seed, sizes)


def _spectral_norm(matrix):
    """A rough 2-norm, by the power method."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[1])
    for _ in range(10):
        vector = matrix.T @ (matrix @ (vector / np.linalg.norm(vector)))
    return np.linalg.norm(vector) ** 0.5


class _Drawing:
    """The steps that make a case. Each draws its own traits, so that they combine freely."""

    def __init__(self, seed, sizes):
        self.seed = seed
        self.rng = np.random.default_rng(seed)
        self.notes, self.keywords, self.extras = [], {}, {}
        self.solver = self.share(SOLVER_SHARES)
        self.size = self.share(SIZE_SHARES)
        if self.size not in sizes:
            self.size = self.share({size: SIZE_SHARES[size] for size in sizes})
        if self.size == "huge" and self.solver in ("tsvd", "gmres", "rrgmres"):
            self.solver = "tikhonov"  # those have no threshold there, and slow references
        self.affordable = self.size in QUICK_SIZES
        self.dtype = np.float32 if self.chance(0.2) else np.float64

    def chance(self, probability):
        return self.rng.random() < probability

    def trait(self, note, probability):
        present = self.chance(probability)
        if present:
            self.notes.append(note)
        return present

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def share(self, shares):
        weights = np.array(list(shares.values()))
        return list(shares)[self.rng.choice(len(shares), p=weights / weights.sum())]

    def decades(self, low, high, count=None):
        return 10 ** self.rng.uniform(low, high, count)

    def cast(self, values):
        return np.asarray(values).astype(self.dtype)

    def case(self):
        self.draw_objective()
        self.draw_grid()
        self.draw_matrix()
        self.draw_scales()
        self.draw_data()
        self.draw_weights()
        self.draw_penalty()
        self.draw_lam()
        self.draw_bounds()
        self.draw_settings()
        self.draw_form()
        self.draw_automatic()
        m, n = self.A.shape
        stated = [
            f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.keywords.items()
            if isinstance(value, str | int | float) and name != "stop"
        ]
        head = f"{self.solver}: {self.family} {m}x{n} {self.dtype.__name__} as {self.form}"
        return Case(
            seed=self.seed,
            solver=self.solver,
            description=", ".join([head, *stated, *self.notes]),
            A=self.A.astype(self.dtype),
            form=self.form,
            b=self.cast(self.b),
            keywords=self.keywords,
            truth=self.truth,
            **self.extras,
        )

    def draw_objective(self):
        solver = self.solver
        self.square = solver in ("gmres", "rrgmres")
        unpenalized = {"tikhonov": 0.17, "lsqr": 0.4, "gmres": 0.5, "rrgmres": 0.5, "irls": 0.25}
        self.penalized = solver != "tsvd" and not self.chance(unpenalized.get(solver, 0))
        self.bounded = solver in ("tikhonov", "irls", "total_variation", "gauss_newton")
        self.bounded &= self.chance(0.3)
        self.by_rule = solver in ("tikhonov", "factorize") and self.penalized and not self.bounded
        self.by_rule &= self.chance(0.2)
        self.p = self.q = 2
        if solver == "irls":
            self.p = self.keywords["p"] = self.pick(1, 1, 1.5, 2)
            if self.penalized:
                self.q = self.keywords["q"] = self.pick(1, 1, 1.5, 2)
        elif solver == "total_variation":
            self.p = self.keywords["p"] = self.pick(1, 2, 2)
            self.q = 1
        self.quadratic = self.p == self.q == 2

    def draw_grid(self):
        above = self.chance(0.5)
        if self.size == "small":
            n = round(self.decades(math.log10(5), math.log10(120)))
        else:
            threshold = self.pick(*THRESHOLDS[self.size])
            step = self.pick(0, 0, self.rng.integers(70))
            n = int(threshold + 1 + step if above else threshold - step)
        axes = (
            self.pick(1, 1, 2, 2, 3)
            if self.solver in ("total_variation", "invert")
            else self.pick(1, 1, 2)
        )
        side = int(n ** (1 / axes) + 1e-9)
        if side < 3:  # too short for second differences
            axes = 1
        last = (math.ceil if above else math.floor)(n / side ** (axes - 1))
        self.grid = (side,) * (axes - 1) + (last,)
        self.n = math.prod(self.grid)

    def draw_matrix(self):
        n = self.n
        if not self.penalized and self.solver != "tsvd":
            families = WELL_POSED_FAMILIES
        else:
            families = (*WELL_POSED_FAMILIES, "blur", "blur", "tomo", "identity", *["kernel"] * 3)
        if self.solver == "total_variation":
            families += ("identity",) * 3
        if self.square:  # GMRES is meant for data that are a likeness of x
            families = ("dominant", "blur") if self.penalized else ("dominant",)
            families = families * 3 + (("gaussian", "positive") if self.affordable else ())
        elif self.size == "huge" or (self.size == "large" and not self.quadratic):
            families = [family for family in families if family in SPARSE_FAMILIES]
        self.family = self.pick(*families)
        if self.family == "kernel":
            self.family = self.pick(*KERNELS)

        # Eight data or more see all of the null space of any L drawn here.
        m = max(8, round(n * self.pick(0.6, 1, 1.5, 3 if self.size == "small" else 1.2)))
        if self.chance(0.25 if self.size == "large" else 0.02):
            m = self.pick(*DATA_THRESHOLDS) + self.pick(-20, 0, 1, 20)
        elif self.size == "huge" and self.chance(0.3):
            m = DATA_THRESHOLDS[0] + self.pick(0, 1)
        if not (self.quadratic or self.size == "small" or self.family in SPARSE_FAMILIES):
            m = min(m, self.pick(DENSE_CONIC_ROWS, DENSE_CONIC_ROWS, n + 20))
        if self.square or self.family in ("identity", "dominant"):
            m = n
        self.A = sparse.csr_array(self.entries(m, n), dtype=float)

        m = self.A.shape[0]
        few = max(1, m // 10)
        odds = 0 if m < 8 else 0.05 if self.square else 0.15  # either makes a square A singular
        rows, kept = np.arange(m), np.ones(m)
        if self.trait("repeated rows", odds):
            rows[self.rng.choice(m, few)] = self.rng.choice(m, few)
        if self.trait("zero rows", odds):
            kept[self.rng.choice(m, few)] = 0
        self.A = sparse.diags_array(kept) @ self.A[rows]

    def entries(self, m, n):
        rng, family = self.rng, self.family
        if family == "gaussian":
            return rng.standard_normal((m, n))
        if family == "positive":
            return rng.random((m, n))
        if family == "dominant":
            return np.eye(n) + rng.standard_normal((n, n)) / (2 * n**0.5)
        if family == "deficient":  # small integers, so that the rank is exact in float32 too
            rank = max(4, min(m, n) * 2 // 3)
            return rng.integers(-2, 3, (m, rank)) @ rng.integers(-2, 3, (rank, n)).astype(float)
        if family == "identity":
            return sparse.eye_array(n)
        if family == "sparse":  # past the quick sizes it is banded, to spare CVXPY the fill
            reach = n if self.affordable else 40
            rows = np.repeat(np.arange(m), 6)
            columns = (rows * n // m + rng.integers(reach, size=rows.size)) % n
            return sparse.coo_array((rng.standard_normal(rows.size), (rows, columns)), (m, n))
        if family == "blur":
            distance = np.subtract.outer(np.linspace(0, n - 1, m), np.arange(n))
            distance /= rng.uniform(0.7, 3)
            return np.exp(-(distance**2) / 2) * (abs(distance) < 4)
        if family == "tomo":
            side = math.isqrt(n - 1) + 1
            if not (self.affordable or self.quadratic):
                m = min(m, n // 4)  # few rays, to spare CVXPY the fill
            scans = [fr.problems.tomo(side, rng=rng).A for _ in range(math.ceil(m / side**2))]
            return sparse.csr_array(sparse.vstack(scans))[:m, :n]
        order = 4 * math.ceil(max(m, n) / 4)  # some kernels need a multiple of four
        rows, columns = (np.linspace(0, order - 1, count).round().astype(int) for count in (m, n))
        return getattr(fr.problems, family)(order).A[np.ix_(rows, columns)]

    def draw_scales(self):
        scales, unit = np.ones(self.n), 1.0
        if self.trait("scaled columns", 0.2):
            ladder = np.logspace(-COLUMN_DECADES / 2, COLUMN_DECADES / 2, self.n)
            scales = self.rng.permutation(ladder)
        if self.chance(0.25):
            unit = self.decades(-8, 8)
            self.notes.append(f"unit {unit:.0e}")
        if self.family == "deficient":  # powers of two keep the rank exact
            scales, unit = 2 ** np.log2(scales).round(), 2 ** np.log2(unit).round()
        self.unscaled = self.A * unit
        self.A = self.unscaled @ sparse.diags_array(scales)
        in_own_units = np.ptp(scales) > 0 and self.trait("x scaled inversely", 0.5)
        self.x_units = 1 / scales if in_own_units else np.ones(self.n)

    def draw_data(self):
        rng, (m, n) = self.rng, self.A.shape
        several = self.solver != "gauss_newton" and self.affordable and self.chance(0.1)
        count = self.pick(2, 3) if several else 1
        if several:
            self.notes.append(f"{count} columns")
        place = np.linspace(0, 1, n)[:, None]
        smooth = np.sin(rng.uniform(2, 12, count) * place + rng.uniform(0, 6, count))
        blocky = rng.standard_normal((6, count))[np.sort(rng.integers(6, size=n))]
        spiky = rng.standard_normal((n, count)) * (rng.random((n, count)) < 0.15)
        shape = self.pick(smooth, blocky, spiky) + 0.01 * rng.standard_normal((n, count))
        self.variation = shape * self.x_units[:, None]
        self.constant = 0.0
        if self.chance(0.15):  # as large as leaves some digits for the variation
            self.constant = self.decades(*((2, 4) if self.dtype is np.float32 else (3, 7)))
            self.notes.append(f"constant {self.constant:.0e}")
        truth = self.variation + self.constant

        signal = np.sqrt(np.mean((self.A @ self.variation) ** 2))
        self.noise_size = signal * self.decades(-3, -1)
        noise = self.noise_size * rng.standard_normal((m, count))
        if not self.by_rule and self.trait("exact data", 0.1):
            noise[:] = 0
        elif self.p < 2 and self.trait("outliers", 0.5):
            noise += 3 * signal * rng.standard_normal((m, count)) * (rng.random((m, count)) < 0.05)
        bendable = self.solver == "gauss_newton" and self.affordable and self.dtype is np.float64
        if bendable and self.trait("nonlinear", 0.6):
            self.extras["bend"] = BEND
            reach = abs(truth).max()
            self.b = self.A @ (truth + BEND * reach * np.tanh(truth / reach)) + noise
        else:
            self.b = self.A @ truth + noise
        self.truth = truth
        if not several:
            self.b, self.truth = self.b[:, 0], truth[:, 0]

    def draw_weights(self):
        m = self.A.shape[0]
        self.ordinary = self.A
        self.ordinary_weight = 1.0
        if not self.chance(0.25):
            return
        weights = np.ones(m)
        weights[self.rng.choice(m, self.rng.integers(1, min(5, m // 3) + 1), replace=False)] = HEAVY
        # To a rule, sigma would state a noise level that the heavy rows do not have.
        route = self.pick("A", "weights", "weights" if self.by_rule else "sigma")
        self.notes.append(f"heavy rows in {route}")
        if route == "A":
            if not self.penalized:  # a power of two keeps a repeated row an exact multiple
                weights = 2 ** np.log2(weights).round()
            self.A = sparse.diags_array(weights) @ self.A
            self.b = (weights * self.b.T).T
        elif route == "weights":
            self.keywords["weights"] = self.cast(weights)
        else:
            self.ordinary_weight = 1 / self.noise_size
            self.keywords["sigma"] = self.cast(self.noise_size / weights)

    def draw_penalty(self):
        n = self.n
        self.parts = [sparse.eye_array(n, format="csr")]
        if not self.penalized and self.solver != "tsvd":
            return
        if self.trait("prior", 0.2):
            guess = self.variation[:, 0] + 0.3 * self.x_units * self.rng.standard_normal(n)
            self.keywords["prior"] = self.cast(guess + self.constant)
        if self.solver == "total_variation":
            self.draw_variation()
        elif self.solver != "tsvd" and self.chance(0.5):
            order, scale = self.pick(1, 1, 2), self.pick(1, 1, 1, 1e-6)
            L = sparse.vstack(differences(self.grid, order), format="csr") * scale
            self.parts = [L]
            self.keywords["L"] = L.astype(self.dtype)
            form = self.pick("csr", "csr", "operator", "dense" if self.affordable else "csr")
            self.extras["L_form"] = form
            self.notes.append(f"L {scale:g} D{order} on {self.grid} as {form}")
        elif self.solver in ("tikhonov", "factorize", "lsqr") and not self.bounded:
            if self.trait("variances", 0.12):
                self.keywords["prior_covariance"] = self.cast(self.decades(-1, 1, n))
            elif self.size != "huge" and self.trait("covariance", 0.15):
                distance = abs(np.subtract.outer(np.arange(n), np.arange(n)))
                covariance = np.exp(-distance / self.rng.uniform(1, 10))
                self.keywords["prior_covariance"] = self.cast(covariance)

    def draw_variation(self):
        edges = sparse.vstack(differences(self.grid), format="csr")
        if self.trait("mesh", 0.2):  # the edges of the grid, and some that skip a cell
            edges.eliminate_zeros()
            skips = self.rng.choice(self.n - 2, self.n // 3, replace=False)
            pairs = np.vstack([edges.indices.reshape(-1, 2), np.column_stack([skips, skips + 2])])
            self.keywords["pairs"] = pairs
            self.parts = [self.parts[0][pairs[:, 1]] - self.parts[0][pairs[:, 0]]]
        else:
            self.keywords["shape"] = self.grid
            self.notes.append(f"grid {self.grid}")
            self.parts = differences(self.grid, padded=True)
            if len(self.grid) == 1:
                self.parts = [edges]
            elif self.chance(0.4):
                self.keywords["isotropic"] = False
                self.parts = [edges]
        if self.chance(0.3):
            self.keywords["beta"] = self.decades(-8, -2)
        self.extras["gradient"] = tuple(self.parts)

    def draw_lam(self):
        if self.solver == "tsvd":
            self.keywords["k"] = self.truncation()
            return
        if not self.penalized:
            lam = 0
        elif self.by_rule:  # GCV seldom has a minimum where all of the data can be fitted
            overdetermined = self.A.shape[0] > self.n or self.family in KERNELS
            lam = self.pick("auto", "gcv") if overdetermined else "auto"
        elif self.quadratic:  # against the largest column, or against a middling one
            norm = self.ordinary_weight * _spectral_norm(self.pick(self.ordinary, self.unscaled))
            lam = float(self.decades(-3.5, -0.3) * norm / _spectral_norm(self.parts[0]))
            if self.b.ndim == 2 and self.solver != "irls" and self.chance(0.6):
                lam = lam * self.decades(-0.5, 0.5, self.b.shape[1])
                self.notes.append(f"lam from {lam.min():.3g} to {lam.max():.3g}")
        else:  # so that the penalty of the truth is comparable to the misfit of the noise
            misfit = self.A.shape[0] * (self.ordinary_weight * self.noise_size) ** self.p
            squares = sum((part @ self.variation[:, 0]) ** 2 for part in self.parts)
            lam = math.sqrt(self.decades(-2, 1.5) * misfit / np.sum(squares ** (self.q / 2)))
        self.keywords["lam"] = lam

    def truncation(self):
        weights = self.keywords.get("weights", 1) / self.keywords.get("sigma", 1)
        values = np.linalg.svd(self.cast(self.A.toarray()).T.astype(float) * weights, False, False)
        following = np.append(values[1:], 0)
        # Far enough above rounding that every SVD agrees on the rank.
        clear = (values > CLEAR_GAP * following) & (values > 1e-6 * values[0])
        return int(self.pick(*np.flatnonzero(clear))) + 1 if clear.any() else len(values)

    def draw_bounds(self):
        if not self.bounded:
            return
        # The quantiles make some of the bounds bind.
        shape = self.variation[:, 0] / self.x_units
        levels = np.quantile(shape, [self.rng.uniform(0.05, 0.5), self.rng.uniform(0.7, 0.98)])
        lower, upper = (self.cast(level * self.x_units + self.constant) for level in levels)
        upper = np.maximum(upper, np.nextafter(lower, self.dtype(np.inf)))
        if np.ptp(self.x_units) == 0 and self.chance(0.7):
            lower, upper = float(lower[0]), float(upper[0])
        sides = {"x >= 0": (0, None), "lower bound": (lower, None), "upper bound": (None, upper)}
        if self.size == "huge" or self.chance(0.6):
            note = self.pick(*sides)
            self.keywords["bounds"] = sides[note]
        else:
            note = "two bounds"
            self.keywords["bounds"] = (lower, upper)
        self.notes.append(note)

    def draw_settings(self):
        solver = self.solver
        if solver in ("lsqr", "gmres", "rrgmres"):
            self.keywords["stop"] = "converged"
        if solver == "tikhonov" and not self.bounded:
            self.keywords["method"] = self.pick("auto", "auto", "direct", "krylov", "krylov")
        if solver in ("factorize", "tsvd") or self.keywords.get("method") == "direct":
            return  # no steps, so neither a tolerance nor a start
        tight = 1e-6
        if self.dtype is np.float32:
            tight = 1e-5
        elif self.quadratic and self.penalized and not self.by_rule:
            tight = self.pick(1e-6, 1e-10)
        rtol = self.pick(None, None, self.pick(1e-2, 1e-3), tight)
        if solver == "gauss_newton" and not rtol:  # which otherwise stops on the noise, not on x
            rtol = max(tight, 1e-7)
        if rtol:
            self.keywords["rtol"] = rtol
        if solver == "gauss_newton" or self.chance(0.3):
            self.extras["start"] = self.pick("zeros", "near", "far", "shifted")
            self.notes.append(f"start {self.extras['start']}")

    def draw_automatic(self):
        steps = self.solver in ("lsqr", "invert") or self.keywords.get("method") == "krylov"
        plain = "prior_covariance" not in self.keywords and self.form != "none"
        if steps and plain and self.penalized and self.chance(0.2):
            self.keywords["preconditioner"] = "jacobi"

    def draw_form(self):
        self.A = sparse.csr_array(self.A)
        self.A.sum_duplicates()
        self.form = self.pick("dense", "csr", "operator")
        if self.form == "operator" and self.dtype is np.float32 and self.chance(0.5):
            self.form = "float32 operator"
        denoising = self.solver == "total_variation" and self.family == "identity"
        if denoising and (sparse.eye_array(self.n) != self.A).nnz == 0 and self.chance(0.6):
            self.form = "none"


class _Inversion(_Drawing):
    """Cases for `invert`: any misfit, one or two terms, weights on the cells, and equalities."""

    def __init__(self, seed, sizes):
        super().__init__(seed, sizes)
        self.solver = "invert"

    def draw_objective(self):
        self.square = self.by_rule = self.quadratic = False
        self.penalized, self.bounded = True, self.chance(0.5)
        self.misfit = self.pick("gaussian", "l1", "huber", "poisson")
        self.keywords["misfit"], self.p = self.misfit, 2 if self.misfit == "gaussian" else 1

    def draw_data(self):
        if self.misfit != "poisson":
            super().draw_data()
            self.b, self.truth = (v.reshape(len(v), -1)[:, 0] for v in (self.b, self.truth))
            self.notes = [
                note for note in self.notes if not note.endswith(" columns") or "scaled" in note
            ]
            return
        self.A, self.constant = abs(self.A), 0.0
        shape = self.rng.random(6)[np.sort(self.rng.integers(6, size=self.n))]
        shape = (shape - self.pick(0, 0.9) * shape.min()) * (
            self.rng.random(self.n) < self.pick(0.3, 2)
        )
        shape[0] += 0.1
        rate = self.decades(-0.5, 4)
        self.x_units = self.x_units * rate / (np.mean(self.A @ (shape * self.x_units)) or 1)
        self.truth = shape * self.x_units
        self.variation, self.noise_size = self.truth[:, None], 1.0
        background = float(self.cast(self.pick(0, 0.1) * rate))
        self.b = self.rng.poisson(self.A @ self.truth + background).astype(float)
        self.keywords["misfit"] = fr.misfits.Poisson(background)
        self.notes.append(f"poisson of {rate:.2g} over {background:.2g}")

    def draw_weights(self):
        self.ordinary_weight = 1.0
        if self.misfit != "poisson":
            super().draw_weights()

    def draw_penalty(self):
        n, grid, penalties = self.n, self.grid, fr.penalties
        identity, padded = (sparse.eye_array(n, format="csr"),), differences(grid, padded=True)
        first, second = ((sparse.vstack(differences(grid, k), format="csr"),) for k in (1, 2))
        layers = [padded[0][np.arange(c, n, n // grid[0])] for c in range(n // grid[0])]
        menu = [
            (penalties.Norm(), identity, 2),
            (penalties.Norm(q=1), identity, 1),
            (penalties.Norm(first[0].astype(self.dtype), q=1.5), first, 1.5),
            (penalties.Smoothness(1), first, 2),
            (penalties.Smoothness(2), second, 2),
            (penalties.Variation(), tuple(padded), 1),
            (penalties.Variation(isotropic=False), first, 1),
            (penalties.Variation(axes=0), tuple(layers), 1),
        ]
        picked = self.rng.choice(len(menu) - (len(layers) > 25), self.pick(1, 2), replace=False)
        self.terms = self.bare_terms = [menu[i] for i in picked]
        self.keywords["shape"] = grid
        self.notes.append(f"terms {picked} on {grid}")
        if self.trait("prior", 0.2):
            guess = self.variation[:, 0] + 0.3 * self.x_units * self.rng.standard_normal(n)
            self.keywords["prior"] = self.cast(guess + self.constant)
        if self.trait("cell weights", 0.2):
            weights = self.keywords["cell_weights"] = self.decades(-2, 0, n)
            self.terms = [(term, cell_weighted(parts, weights), q) for term, parts, q in self.terms]

    def draw_lam(self):
        """So that each term of the truth is comparable to the misfit of the noise."""
        noise = self.ordinary_weight * self.noise_size
        if self.misfit == "huber":
            self.keywords["misfit"] = fr.misfits.Huber(float(noise * self.decades(-1, 0.5)))
            self.notes.append("huber")
        misfit = self.A.shape[0] * noise ** (2 if self.misfit == "huber" else self.p)
        squares = (
            sum((L @ self.variation[:, 0]) ** 2 for L in parts) for _, parts, _ in self.terms
        )
        sizes = [np.sum(t ** (q / 2)) or 1.0 for t, (*_, q) in zip(squares, self.terms)]
        weights = [float(self.decades(-1, 1) * sizes[0] / size) for size in sizes]
        self.keywords["lam"] = math.sqrt(self.decades(-2, 1) * misfit / sizes[0])
        self.keywords["penalty"] = [replace(t, weight=w) for (t, *_), w in zip(self.terms, weights)]
        self.extras["terms"] = tuple((parts, q, w) for (_, parts, q), w in zip(self.terms, weights))

    def draw_automatic(self):
        super().draw_automatic()
        if self.affordable and self.chance(0.4):
            self.keywords["lam"] = "auto"
            if "cell_weights" not in self.keywords and self.chance(0.6):
                self.keywords["penalty"] = "auto"

    def draw_bounds(self):
        if self.misfit != "poisson":
            super().draw_bounds()
        elif self.bounded:
            self.keywords["bounds"] = (0, None)
            self.notes.append("x >= 0")
        if self.chance(0.5):
            return
        n, kind = self.n, self.pick("a sum", "random rows", "sums of threes", "repeated sums")
        C = {
            "a sum": np.ones((1, n)),
            "random rows": self.rng.standard_normal((min(4, n // 2), n)),
            "sums of threes": np.arange(n // 3)[:, None] == np.arange(n) // 3,
            "repeated sums": np.ones((2, n)) * [[1], [2]],
        }[kind]
        C = self.cast(C).astype(float)
        self.keywords["equality"] = (self.pick(np.asarray, sparse.csr_array)(C), C @ self.inside())
        self.notes.append(f"equality of {kind}")

    def inside(self):
        """A point that meets all of the constraints."""
        lower, upper = self.keywords.get("bounds", (None, None))
        return np.clip(self.truth, -np.inf if lower is None else lower, upper)


class _Experiment(Traits, _Inversion):
    """Those cases with the traits that their seeds have, if any."""
