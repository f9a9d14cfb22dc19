"""The four topologies side by side, each beside the single cascade."""

import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from _jobs import calibrate, softmax

from aeflab import load_bench
from aeflab.bench.loading.load import dump_bench
from aeflab.errors import ChipError, ToleranceError

SEEDS = int(sys.argv[1]) if sys.argv[1:] else 10
CASES = [
    ("rings=5", SEEDS, 200),
    ("rings=5,channels=8,topology=wdm", SEEDS, 200),
    ("rings=5,channels=8,topology=wdm,interference=yes", SEEDS, 200),
    ("rings=5,channels=8,topology=splitter", SEEDS, 200),
    ("rings=5,channels=4,topology=shared", 1, 30),
    ("rings=5,channels=8,topology=shared,laser=keysight-n777x", 1, 30),
]


def rows_a_second(calibration, rows, bench=None):
    """Bench time from the first row to the last, trims included."""
    times_s = []

    def note(topic, record):
        if topic == "results":
            times_s.append(record["Time (s)"])

    result = softmax(calibration, rows, on_event=note, bench_file=bench)
    return result, (len(times_s) - 1) / (times_s[-1] - times_s[0])


def stepped_s(options):
    """On the same rack with no trigger cables: bench seconds for a row, and for a whole run from a cold bench."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "stepped.yaml"
        text = dump_bench(load_bench(f"sim:high-q,{options}")).replace(
            "triggers_meters: true", "triggers_meters: false"
        )
        path.write_text(text, encoding="utf-8")
        result, rate = rows_a_second(calibrate(f"high-q,{options}")[1], 200, path)
        return np.array([1 / rate, result["bench_seconds"]])


def main():
    print("bench: chips, rings, instruments; loss at I = L; worst true error and p95 row error; rows a bench second;")
    print("longest calibration in bench time, that over a single cascade's (target 3), and in wall time (target 40 s)")
    single_s = {}
    for options, seeds, rows in CASES:
        figures = []
        for seed in range(seeds):
            try:
                calibrated, calibration = calibrate(f"high-q,{options},seed={seed}", tolerance=1.0)
                result, rate = rows_a_second(calibration, rows)
            except (ChipError, ToleranceError) as error:
                print(f"  seed {seed}: {error}")
                continue
            loss_db = 10 * math.log10(calibration.scales.max())
            bench_s = calibrated["bench_seconds"]
            times_s = (bench_s, bench_s / single_s.setdefault(seed, bench_s), calibrated["wall_s"])
            figures.append((loss_db, calibrated["true"], result["row_error"]["p95"], rate, *times_s))
        figures = np.array(figures)
        config, (_, true, p95, _, bench_s, ratio, wall_s) = load_bench(f"sim:high-q,{options}"), figures.max(axis=0)
        print(
            f"{options:56}{len(figures):3}{len(config.chip.rings):3}{len(config.instruments):3}"
            f"{figures[:, 0].mean():5.0f} dB{true:8.2%}{p95:7.2%}{figures[:, 3].mean():8.3g}{bench_s:7.0f} s"
            f"{ratio:6.1f}x{wall_s:5.1f} s",
            flush=True,
        )
    print("stepped readings, 8 channels over 1: bench time for the rows (target 0.33), and with the warm-up")
    for meter in ("keysight-n774x", "thorlabs-pm"):
        one = stepped_s(f"rings=5,meter={meter}")
        for topology in ("wdm", "splitter"):
            rows, whole = stepped_s(f"rings=5,meter={meter},channels=8,topology={topology}") / one
            print(f"{meter:16}{topology:10}{rows:6.2f}{whole:6.2f}", flush=True)


if __name__ == "__main__":
    main()
