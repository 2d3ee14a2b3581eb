"""The traits of an experiment, which are laid over a case for `invert`."""

import math

import numpy as np
from awkward_cases import CountingOperator, cell_weighted, differences, mesh_differences
from scipy import linalg, sparse

import fastreg as fr

TRAITS = (
    "nuisance",
    "groups",
    "inequality",
    "quantile",
    "pairs",
    "covariance",
    "free cells",
    "ties",
)
TRAIT_SHARE = 0.6  # of the cases for `invert`, which get at least one
TIE_WEIGHT = 1e4  # times the largest entry of the other rows, as fastreg holds tied cells


def draw_traits(seed):
    rng = np.random.default_rng([seed, 2])
    if rng.random() >= TRAIT_SHARE:
        return set()
    traits = set(rng.choice(TRAITS, rng.choice([1, 1, 2, 3, 4, 6]), replace=False).tolist())
    if {"covariance", "pairs", "free cells", "ties"} & traits > {"covariance"}:  # it is the penalty
        traits -= {"covariance"} if rng.random() < 0.7 else {"pairs", "free cells", "ties"}
    return traits


def tied_differences(distances, order):
    """Divided differences between the distinct positions of a line, and heavy rows within each."""
    eye, places = np.eye(len(distances) + 1), np.append(0, distances.cumsum())
    places, firsts = np.unique(places, return_index=True)
    between = eye[firsts]
    for k in range(1, order + 1):
        between = k * np.diff(between, axis=0) / (places[k:] - places[:-k])[:, None]
    within = TIE_WEIGHT * abs(between).max() * np.diff(eye, axis=0)[distances == 0]
    return sparse.csr_array(np.vstack([between, within]))


class Traits:
    """Steps that follow those of a plain case. All that they draw comes from `self.own`."""

    def __init__(self, seed, sizes):
        super().__init__(seed, sizes)
        self.traits, self.own = draw_traits(seed), np.random.default_rng([seed, 3])
        self.extras["traits"] = frozenset(self.traits)

    def add(self, trait, step):
        if trait in self.traits:
            plain, self.rng = self.rng, self.own
            self.notes.append(f"+{trait} {step()}")
            self.rng = plain

    def few(self, count):
        """Some indices. Among very few it is the first, which leaves differences in the others."""
        return self.rng.choice(count, max(1, count // self.pick(5, 20))) if count > 9 else [0]

    def draw_objective(self):
        super().draw_objective()
        self.add("quantile", self.draw_quantile)

    def draw_data(self):
        super().draw_data()
        self.labels = np.zeros(len(self.b), int)
        self.add("groups", self.draw_groups)

    def draw_weights(self):
        super().draw_weights()
        if "groups" in self.traits and self.misfit != "poisson":
            self.ordinary_weight = 1 / self.noise_size
        self.add("nuisance", self.draw_nuisance)

    def draw_penalty(self):
        super().draw_penalty()
        self.add("pairs", self.draw_pairs)
        self.add("ties", self.draw_ties)
        self.add("free cells", self.draw_free_cells)
        self.add("covariance", self.draw_covariance)

    def draw_bounds(self):
        super().draw_bounds()
        self.add("inequality", self.draw_inequality)
        if "pinned" in self.extras:  # where the constraints let them be
            prior = self.keywords.get("prior", 0)
            self.keywords["prior"] = np.where(self.extras["pinned"], self.inside(), prior)

    def draw_automatic(self):
        stated = self.keywords["penalty"]
        super().draw_automatic()
        if "ties" in self.traits:
            self.keywords["penalty"] = stated
        if "covariance" in self.traits:
            del self.keywords["penalty"]
            self.extras["terms"] = ((*self.terms[0][1:], 1.0),)  # a covariance has no weight
        is_turnable = self.misfit not in ("poisson", "quantile") and self.form in ("dense", "csr")
        if is_turnable and not isinstance(self.keywords.get("nuisance", ""), str):
            self.add("nuisance", self.draw_phases)

    def draw_quantile(self):
        share = self.pick(0.01, 0.2, 0.5, 0.9)
        self.misfit, self.p, self.keywords["misfit"] = "quantile", 1, fr.misfits.Quantile(share)
        return share

    def draw_groups(self):
        m, count = len(self.b), self.pick(1, 2, 3, 5)
        labels = self.rng.choice(count, m, p=self.rng.dirichlet(np.ones(count)))
        self.labels = np.unique(self.pick(labels, np.sort(labels)), return_inverse=True)[1]
        if self.misfit != "poisson":
            levels = self.noise_size * self.decades(-1, 1, count)
            self.b = self.b + levels[self.labels] * self.rng.standard_normal(m)
        names = self.pick(np.array([7, -1, 3, 0, 40]), np.array(list("tsrqp")))
        self.keywords["groups"] = names[self.labels]
        return f"of {np.bincount(self.labels)}"

    def draw_nuisance(self):
        """B is a basis times a mixture, whose powers of two keep dependent columns exact."""
        m, kind = len(self.b), self.pick("offset", "trend", "random", "stations")
        stations = np.arange(m) % max(1, min(m // 4, self.pick(3, 20)))
        basis = {
            "offset": self.labels[:, None] == np.unique(self.labels),
            "trend": np.linspace(0, 1, m)[:, None] ** np.arange(min(3, m // 3 or 1)),
            "random": self.rng.random((m, min(4, m // 3 or 1))),
            "stations": stations[:, None] == np.unique(stations),
        }[kind]
        basis, count = self.cast(basis).astype(float), basis.shape[1]
        mixture, size = np.eye(count), np.median(abs(self.b)) or 1.0
        c = size * self.decades(-2, 1) * self.rng.random(count)
        if self.misfit == "poisson":
            self.b = self.b + self.rng.poisson(basis @ c)
        else:
            c *= self.rng.choice([-1, 1], count)
            self.b = self.b + basis @ c
        self.keywords["nuisance"] = "offset"
        if kind != "offset":
            if self.trait("dependent nuisance", 0.4):
                last = np.full(count, kind == "stations")  # their sum, or else nothing
                mixture = np.column_stack([mixture, mixture[:, 0], last])
            if self.trait("nuisance in wild units", 0.5):
                mixture = mixture * 2.0 ** self.rng.integers(-30, 31, mixture.shape[1])
            form = self.pick(np.asarray, sparse.csr_array)
            self.keywords["nuisance"] = form(self.cast(basis @ mixture))
        self.extras["nuisance"] = basis, mixture, c
        return f"{kind} of {count}"

    def draw_phases(self):
        if self.chance(0.5):
            return "real"
        self.extras["phases"] = self.rng.choice([1, 1j, -1, -1j], len(self.b))
        self.keywords["real"] = self.bounded or "inequality" in self.traits or self.chance(0.3)
        return "complex"

    def set_terms(self, terms):
        weights = self.keywords.get("cell_weights", np.ones(self.n))
        self.bare_terms = terms
        self.terms = [(term, cell_weighted(parts, weights), q) for term, parts, q in terms]

    def replace_terms(self, parts_of, **options):
        """One term that takes differences, beside the second term if that is a norm."""
        penalties = fr.penalties
        term, q = self.pick(
            (penalties.Smoothness(1, **options), 2),
            (penalties.Smoothness(2, **options), 2),
            (penalties.Variation(isotropic=False, **options), 1),
        )
        norms = [each for each in self.bare_terms[1:] if isinstance(each[0], penalties.Norm)]
        self.set_terms([(term, parts_of(term), q), *norms])
        return f"in {type(term).__name__} of order {term.order}, and {len(norms)} more"

    def draw_pairs(self):
        edges = sparse.vstack(differences(self.grid), format="csr")
        edges.eliminate_zeros()
        pairs, skips = edges.indices.reshape(-1, 2), self.rng.choice(self.n - 2, self.n // 3)
        pairs = np.vstack([pairs, np.column_stack([skips + 2, skips])])  # some come twice
        if self.n > 9 and self.trait("islands", 0.3):
            pairs = pairs[np.ptp(pairs // (self.n // 2), axis=1) == 0]
        del self.keywords["shape"]
        self.keywords["pairs"] = pairs
        return self.replace_terms(lambda term: [mesh_differences(pairs, self.n, term.order)])

    def draw_ties(self):
        pairs = self.keywords.get("pairs")
        count = self.grid[0] - 1 if pairs is None else len(pairs)
        if count < 3:  # too short for second differences beside a tie
            self.keywords["shape"], count = (self.n,), self.n - 1
        spacing = self.decades(-1, 1, count) * self.pick(1, 1, 1e-3, 1e4)
        spacing[self.few(count)] = 0
        lengths = np.where(spacing > 0, spacing, spacing[spacing > 0].min() / TIE_WEIGHT)
        if pairs is not None:
            return self.replace_terms(
                lambda term: [mesh_differences(pairs, self.n, term.order, lengths)], spacing=spacing
            )
        channels = np.eye(self.n // (count + 1))

        def parts_of(term):
            if isinstance(term, fr.penalties.Smoothness):
                return [sparse.kron(tied_differences(spacing, term.order), channels, "csr")]
            slopes = sparse.diags_array(1 / lengths) @ differences((count + 1,))[0]
            return [sparse.kron(slopes, one[None], "csr") for one in channels]  # with shared edges

        return self.replace_terms(parts_of, axes=0, spacing=spacing)

    def draw_free_cells(self):
        weights = self.keywords.setdefault("cell_weights", np.ones(self.n))
        weights[self.few(self.n)] = 0
        self.set_terms(self.bare_terms)
        return np.count_nonzero(weights == 0)

    def draw_covariance(self):
        n, kind = self.n, self.pick("vector", "matrix", "operator")
        reach = 1e-9 if kind == "vector" else self.decades(-0.5, 1.5)
        deviations = self.x_units * self.decades(-1, 1, n)
        if self.trait("singular", 0.25):
            deviations[self.few(n)] = 0
            self.extras["pinned"] = deviations == 0
        correlation = np.exp(-abs(np.subtract.outer(np.arange(n), np.arange(n))) / reach)
        covariance = self.cast(correlation * np.outer(deviations, deviations))
        loose = deviations > 0
        root = linalg.cholesky(covariance[loose][:, loose].astype(float), lower=True)
        L = sparse.csr_array(linalg.solve_triangular(root, np.eye(n)[loose], lower=True))
        self.terms = [(fr.penalties.Norm(), (L,), 2)]
        self.keywords.pop("cell_weights", None)
        self.keywords["prior_covariance"] = {
            "vector": covariance.diagonal(),
            "matrix": covariance,
            "operator": CountingOperator(covariance, float),
        }[kind]
        return f"as {kind}"

    def draw_inequality(self):
        """A point within the bounds and the equality meets it, and many rows exactly."""
        n, kind = self.n, self.pick("rising", "convex", "random rows", "a sum", "single cells")
        G = {
            "rising": -differences((n,))[0].toarray(),
            "convex": -differences((n,), 2)[0].toarray(),
            "random rows": self.rng.integers(-3, 4, (min(self.pick(3, 2 * n), 60), n)),
            "a sum": np.ones((1, n)),
            "single cells": np.eye(n)[::2] * self.rng.choice([-2, 1], n),
        }[kind].astype(float)
        inside = self.inside()
        h = G @ inside
        if kind in ("rising", "convex"):
            h = np.maximum(h, 0)
        else:
            h += (
                abs(G)
                @ abs(self.variation[:, 0])
                * self.rng.choice([0, 0.1], len(h))
                / math.sqrt(n)
            )
        if self.trait("dependent rows", 0.3):
            G, h = (np.concatenate([v, 2 * v[:3], v[:1] + v[-1:]]) for v in (G, h))
        if self.trait("opposed rows", 0.3):
            rows = G[self.few(len(G))]
            G, h = np.vstack([G, rows, -rows]), np.concatenate([h, rows @ inside, -(rows @ inside)])
        if "equality" in self.keywords and self.trait("a row of the equality", 0.3):
            C, d = self.keywords["equality"]
            G, h = np.vstack([G, sparse.csr_array(C)[:1].toarray()]), np.append(h, d[0])
        units = 2.0 ** (self.rng.integers(-20, 21, len(h)) * self.trait("rows in wild units", 0.3))
        form = self.pick(np.asarray, sparse.csr_array)
        self.keywords["inequality"] = form(units[:, None] * G), units * h
        return kind
