"""An operator that counts the vectors by which it is multiplied."""

import numpy as np
from scipy.sparse.linalg import LinearOperator


class Counting(LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.matrix, self.count = A, 0

    def _matmat(self, X):
        self.count += X.shape[1]
        return self.matrix @ X

    def _rmatmat(self, Y):
        self.count += Y.shape[1]
        return np.conj(self.matrix.T @ np.conj(Y))

    def _rmatvec(self, y):
        return self._rmatmat(y.reshape(-1, 1))
