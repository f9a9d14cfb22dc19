"""An hour of typical drift, tracked and untracked, and the memory that a day of tracking holds."""

import sys
import tempfile
import time
from pathlib import Path

from _jobs import calibrate, timed

from aeflab_cli.jobs import perform
from aeflab_procedures import Track

BENCH = "high-q,rings=5,drift=typical"


def hour(seed):
    with tempfile.TemporaryDirectory() as out:
        calibration, start = calibrate(f"{BENCH},seed={seed}")[1], time.perf_counter()
        result = perform(Track(calibration=calibration, duration_s=3600), None, Path(out)).result
    keys = ("true_worst_max_rel_error", "worst_max_rel_error", "true_untracked_max_rel_error", "trimming_fraction")
    print(f"{seed:4}", *(f"{result[key]:10.2%}" for key in keys), f"{time.perf_counter() - start:8.1f} s", flush=True)


def day():
    blocks = {}

    def note(topic, record):
        if topic == "results":
            hours = int(record["Time (s)"] // 3600)
            blocks[hours] = min(blocks.get(hours, sys.maxsize), sys.getallocatedblocks())

    result, _ = timed(Track(calibration=calibrate(BENCH)[1], duration_s=24 * 3600), None, note)
    print(f"24 hours: {result['trims']} trims, worst error {result['worst_max_rel_error']:.2%}. ", end="")
    print(f"Python's live allocations in the last hour are {blocks[23] / blocks[1]:.3f} times those in the second.")


def main():
    print("seed  true worst  estimated  untracked   trimming     wall   (targets: 0.75%, 10% trimming, 30 s)")
    for seed in range(5):
        hour(seed)
    day()


if __name__ == "__main__":
    main()
