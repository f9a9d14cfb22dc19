"""A first-order lag through uneven steps, without a loop in Python."""

import numpy as np

from aeflab.arrays import FloatArray


def run_lags(first: FloatArray, kept: FloatArray, gained: FloatArray) -> FloatArray:
    """The (lags, steps + 1) values of x[k + 1] = kept[k] x[k] + gained[k]. ``gained`` is (lags, steps)."""
    # Importing scipy takes longer than building a bench, and an ideal one seldom comes here.
    from scipy.linalg.blas import dtbsv

    lags, steps = gained.shape
    values = np.empty((lags, steps + 1))
    values[:, 0], values[:, 1:] = first, gained
    # The recursion is a triangular system with one band under its diagonal. All lags are solved as one chain.
    bands = np.zeros((lags, steps + 1, 2))
    bands[:, :-1, 1] = -kept
    solved = dtbsv(1, bands.reshape(-1, 2).T, values.ravel(), lower=1, diag=1, overwrite_x=1)
    return np.asarray(solved).reshape(lags, steps + 1)
