"""Means of a converter's samples, in which a clipped sample is not lost."""

import numpy as np

from aeflab.arrays import FloatArray


def mean_v(samples_v: FloatArray, low_v: FloatArray | float, high_v: FloatArray | float) -> FloatArray:
    """The mean over the last axis. It is ``inf`` if a sample reached ``high_v``, or ``-inf`` for ``low_v``."""
    means_v = np.where(samples_v.min(axis=-1) <= low_v, -np.inf, samples_v.mean(axis=-1))
    return np.where(samples_v.max(axis=-1) >= high_v, np.inf, means_v)
