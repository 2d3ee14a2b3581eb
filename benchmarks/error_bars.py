"""How often the error bars of `diagnose` hold the truth, at a nominal 95 %.

The share is over all cells of the ten test problems, at three noise levels and the automatic lam.
"""

import argparse
from collections import defaultdict

import numpy as np
from dissertation import LEVELS, standard_problems

import fastreg as fr

NOMINAL, DEVIATIONS = 0.95, 1.96

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--seed", type=int, default=20261222)
    args = parser.parse_args()
    rng, scores = np.random.default_rng(args.seed), defaultdict(list)
    for _, (A, exact, x) in standard_problems():
        factors = fr.factorize(A)
        for level in LEVELS:
            cells = defaultdict(list)
            for _ in range(args.draws):
                result = factors.tikhonov(fr.problems.add_noise(exact, level, rng=rng))
                trust = fr.diagnose(A, result.lam, sigma=1)
                for posterior in (False, True):
                    bars = DEVIATIONS * result.choice.sigma * trust.std(posterior=posterior)
                    cells[posterior].append(abs(result.x - x) / bars)
            for posterior, ratios in cells.items():
                held = np.mean(np.array(ratios) <= 1)
                scores[posterior].append((held, 1 / np.quantile(ratios, NOMINAL)))
    for posterior, rows in scores.items():
        held, widths = np.transpose(rows)
        print(
            f"std(posterior={posterior}): holds {held.mean():.0%} (at worst {held.min():.0%}); "
            f"its width is {np.median(widths):.2g} times what 95 % needs"
        )
