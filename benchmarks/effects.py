"""What each effect that breaks the paper's model does to a calibration, and whether the calibration says so."""

import tempfile
from pathlib import Path

from aeflab.errors import ChipError
from aeflab_cli.jobs import perform
from aeflab_procedures import Calibrate

EFFECTS = {
    "stage_reflection": (0.001, 0.01, 0.1),
    "splitting_pm": (5, 20),
    "tuning_curvature_per_v": (0.0002, 0.002),
    "power_shift_pm_per_mw": (0.05, 0.5),
    "hysteresis_fraction": (0.002, 0.02),
}
DESIGNS = {"per-ring": 5, "identical": 10}


def outcome(family, option, out):
    try:
        job = perform(Calibrate(family=family), f"sim:high-q,rings={DESIGNS[family]},seed=1,{option}", out)
    except ChipError:
        return "stops with an error"
    measured, true = job.result["max_rel_error"], job.result["true_max_rel_error"]
    return f"{measured:6.2%} {true:6.2%} {job.result['low_power_error']:6.2%} {'fails' if job.failure else 'passes'}"


def main():
    print(f"{'measured, true, low-power error':34}" + "".join(f"{f'{n} {family}':30}" for family, n in DESIGNS.items()))
    with tempfile.TemporaryDirectory() as out:
        for option in ["", *(f"{key}={size}" for key, sizes in EFFECTS.items() for size in sizes)]:
            cells = "".join(f"{outcome(family, option, Path(out)):30}" for family in DESIGNS)
            print(f"{option or 'none':34}{cells}", flush=True)


if __name__ == "__main__":
    main()
