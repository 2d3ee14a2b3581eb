"""Fast regularization of discrete ill-posed problems.

>>> import fastreg as fr
>>> A, b, x_true = fr.problems.tomo(32, rng=0)
>>> result = fr.tikhonov(A, fr.problems.add_noise(b, 0.01, rng=1))
>>> result.converged
True
"""

from fastreg import linalg, operators, problems, rules, stopping
from fastreg._direct.picard import Picard
from fastreg._monitor import State
from fastreg._result import Choice, ConvergenceWarning, History, Result, Status
from fastreg._solvers.factorize import Factorization, factorize, tsvd
from fastreg._solvers.gmres import gmres, rrgmres
from fastreg._solvers.lsqr import lsqr
from fastreg._solvers.tikhonov import tikhonov

__version__ = "0.1.0"
