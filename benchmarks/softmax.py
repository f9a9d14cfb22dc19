"""Rows through chips that were calibrated for them: their error, their rate, and how time and memory grow.

python benchmarks/softmax.py [--seeds 5] [five seven typical daq wdm growth]
"""

import argparse
import tracemalloc

import numpy as np
from _jobs import attention_rows, calibrate, softmax, timed

from aeflab import open_bench
from aeflab.errors import AeflabError
from aeflab_procedures import Calibrate, Softmax
from aeflab_sim.truth.error import true_max_rel_error, true_row_error

ROWS = 200
CASES = {
    "five": ("rings=5", "0.08% and 10"),
    "seven": ("rings=7", "0.05%"),
    "typical": ("rings=5,realism=typical", "0.4% and 2"),
    "daq": ("rings=5,rack=daq", "0.3% and 100"),
    "wdm": ("rings=5,channels=8,topology=wdm,interference=yes", "0.5% and 15"),
}


def trial(options):
    with open_bench(f"sim:high-q,{options}") as bench:
        calibrated, calibration = timed(Calibrate(objective="softmax"), bench)
        true_p95 = true_row_error(bench.backend, calibration, attention_rows(ROWS))
        moving, held = (true_max_rel_error(bench.backend, calibration, others_at=at) for at in (None, calibration.top))
        result, _ = timed(Softmax(calibration=calibration, logits=attention_rows(ROWS)), bench)
    p95, rate = result["row_error"]["p95"], result["rows_per_second"]
    print(
        f"  {options.split(',')[-1]:8}L {calibration.top:5.2f}{p95:8.3%} (verified "
        f"{calibration.quality.row_error['p95']:.3%}, without noise {true_p95:.3%}){rate:7.2f} rows/s; true max "
        f"relative error {moving:.1%}, others held {held:.1%}; calibration {calibrated['total_bench_seconds']:.0f} s; "
        f"wall {calibrated['wall_s']:.0f} + {result['wall_s']:.0f} s",
        flush=True,
    )
    return p95, rate


def case(options, target, seeds):
    print(f"{options}: p95 row error of {ROWS} rows, and rows a bench second with the drift corrections")
    figures = []
    for seed in range(seeds):
        try:
            figures.append(trial(f"{options},seed={seed}"))
        except AeflabError as error:
            print(f"  seed={seed}: {error}", flush=True)
    if figures:
        p95, rates = np.array(figures).T
        print(f"  {len(figures)} of {seeds} finish; at worst {p95.max():.3%} and {rates.min():.2f} (targets {target})")


def growth(calibration):
    """The emulators' bounded caches are full after a few hundred rows."""
    few, many = (cost(calibration, rows) for rows in (300, 3000))
    for rows, figures in ((300, few), (3000, many)):
        print("{} rows: {:.1f} s, {:.1f} MB held while they run, {:.1f} MB at the peak.".format(rows, *figures))
    print(f"Time grew {many[0] / few[0]:.1f} times (target 10), and the peak by {many[2] - few[2]:.2f} MB ", end="")
    print(f"(the added rows are {attention_rows(2700).nbytes / 1e6:.2f} MB).")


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*CASES, "growth"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for part in arguments.parts:
        if part == "growth":
            growth(calibrate("high-q,rings=5", objective="softmax")[1])
        else:
            case(*CASES[part], arguments.seeds)


if __name__ == "__main__":
    main()
