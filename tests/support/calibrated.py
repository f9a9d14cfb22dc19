"""Calibrations of virtual chips, made once for all the tests that only need one to start from."""

import functools
import tempfile

import numpy as np

from aeflab.model.rows import SAMPLE_ROWS_PATH
from aeflab_procedures import Calibrate, run


@functools.cache
def calibration_of(bench="sim:high-q,rings=5,seed=0", family="per-ring"):
    with tempfile.TemporaryDirectory() as out:
        return run(Calibrate(family=family), bench, out=out).calibration


def sample_rows(count):
    return np.load(SAMPLE_ROWS_PATH)[:count]
