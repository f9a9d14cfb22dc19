"""What the benchmarks of the main job share."""

import tempfile
import time
from pathlib import Path

import numpy as np

from aeflab import open_bench
from aeflab.model.rows import SAMPLE_ROWS_PATH
from aeflab_procedures import Calibrate, Softmax, run
from aeflab_sim.truth import true_max_rel_error

ALL_ROWS = Path(__file__).resolve().parents[2] / "shared" / "logits" / "distilgpt2-shakespeare.npy"


def attention_rows(count):
    """The first rows of the full set if it lies beside the checkout, else the demo's rows over again."""
    rows = np.load(ALL_ROWS if ALL_ROWS.exists() else SAMPLE_ROWS_PATH)
    return np.resize(rows[:count], (count, rows.shape[1])).copy()


def timed(procedure, bench, on_event=None):
    """The run's result with its wall time, and its calibration."""
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        outcome = run(procedure, bench, out=out, on_event=on_event)
        return {**outcome.result, "wall_s": time.perf_counter() - start}, outcome.calibration


def calibrate(options, **settings):
    with open_bench(f"sim:{options}") as bench:
        result, calibration = timed(Calibrate(**settings), bench)
        return {**result, "true": true_max_rel_error(bench.backend, calibration)}, calibration


def softmax(calibration, rows, on_event=None, **settings):
    return timed(Softmax(calibration=calibration, logits=attention_rows(rows), **settings), None, on_event)[0]
