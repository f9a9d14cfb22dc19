"""Row errors beside those of ideal rings, and how time and memory grow with the rows."""

import tracemalloc

import numpy as np
from _jobs import attention_rows, calibrate, softmax, timed

from aeflab.model.cascade import log_transmission
from aeflab.model.design import design_cascade
from aeflab.model.mapping import control_levels, row_errors
from aeflab_procedures import Softmax

ROWS = 200
CASES = [
    (10, "identical", 8, {}, "1.3%"),
    (10, "identical", 8, {"law": "pi"}, "1.3%"),
    (10, "identical", 8, {"tail": "clamp"}, ""),
    (5, "per-ring", 8, {}, "0.5%"),
    (7, "per-ring", 12, {}, "0.2%"),
]


def ideal_p95(rings, family, range_l, tail):
    design, logits = design_cascade(rings, range_l, family, max_swing=5.3), attention_rows(ROWS)
    found = np.zeros(logits.shape)
    for row, values in zip(found, logits, strict=True):
        sent, levels = control_levels(values, range_l, tail)
        row[sent] = np.exp(log_transmission(levels, design.a, design.b))
    return np.percentile(row_errors(found / found.sum(axis=1, keepdims=True), logits), 95)


def growth(calibration):
    """The emulators' bounded caches are full after a few hundred rows."""
    few, many = (cost(calibration, rows) for rows in (500, 5000))
    for rows, figures in ((500, few), (5000, many)):
        print("{} rows: {:.1f} s, {:.1f} MB held while they run, {:.1f} MB at the peak.".format(rows, *figures))
    print(f"Time grew {many[0] / few[0]:.1f} times (target 10), and the peak by {many[2] - few[2]:.2f} MB ", end="")
    print(f"(the added rows are {attention_rows(4500).nbytes / 1e6:.2f} MB).")


def cost(calibration, rows):
    wall_s = softmax(calibration, rows)["wall_s"]
    logits = attention_rows(rows)  # the caller's own copy, which is not counted
    tracemalloc.start()
    held = {}

    def note(topic, record):
        if topic == "row":
            held["mb"] = max(held.get("mb", 0), tracemalloc.get_traced_memory()[0] / 1e6)

    timed(Softmax(calibration=calibration, logits=logits), None, note)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return wall_s, held["mb"], peak_mb


def main():
    print(f"{ROWS} rows on sim:high-q: p95 row error over three seeds (worst); ideal rings; unsettled; wall time")
    for rings, family, range_l, settings, target in CASES:
        calibrations = [
            calibrate(f"high-q,rings={rings},seed={s}", family=family, range_l=range_l)[1] for s in range(3)
        ]
        results = [softmax(calibration, ROWS, **settings) for calibration in calibrations]
        print(
            f"{rings:2} {family:10} L={range_l:<3}{' '.join(settings.values()):6}"
            f"{max(r['row_error']['p95'] for r in results):8.3%}"
            f"{ideal_p95(rings, family, range_l, settings.get('tail', 'drop')):8.3%}"
            f"{sum(r['unsettled_rows'] for r in results):3}{max(r['wall_s'] for r in results):6.1f} s  target {target}",
            flush=True,
        )
    growth(calibrate("high-q,rings=5")[1])


if __name__ == "__main__":
    main()
