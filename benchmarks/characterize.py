"""Blind characterisations of 20 virtual chips against their true values, and how often the intervals hold them.

It goes on to 20 typical chips, and calibrates the high-Q ones beside their twins. Arguments run one group of your own:
the first seed, and options for every chip, as in ``100 drift=typical``.
"""

import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from _jobs import timed

from aeflab import open_bench
from aeflab.analysis.characterization import analyse_run
from aeflab.errors import AeflabError
from aeflab.reports.twin import save_twin
from aeflab_procedures import Calibrate, Characterize, run
from aeflab_sim import truth

TARGETS = {
    "q_loaded": 0.02,
    "tuning_pm_per_v": 0.02,
    "fsr_nm": 0.001,
    "heater_nm_per_w": 0.03,
    "thermal_pm_per_k": 0.03,
    "crosstalk": 0.01,
}
ABSOLUTE = {"crosstalk", "resonance_nm", "curvature_per_v", "hysteresis_pm", "power_pm_per_mw"}


def true_values(bench):
    rings, settings = truth.true_rings(bench.backend), bench.config.backend_section
    keys = ("q_loaded", "tuning_pm_per_v", "heater_nm_per_w", "q_intrinsic", "q_external", "resonance_nm")
    values = {key: np.array([getattr(ring, key) for ring in rings]) for key in keys}
    values["d_max"] = np.array([ring.drop_peak for ring in rings])
    effects = truth.true_effects(bench.backend)
    values |= {"fsr_nm": effects.fsr_nm, "thermal_pm_per_k": np.full(len(rings), settings.thermal_pm_per_k)}
    absent = ["curvature_per_v", "hysteresis_pm", *["power_pm_per_mw"] * (not settings.photorefraction_pm_per_mw)]
    values |= {key: np.zeros(len(rings)) for key in absent}
    heat = effects.heater_fast_nm_per_w + effects.heater_slow_nm_per_w
    values |= {"heater_nm_per_w": np.diag(heat), "crosstalk": heat / np.diag(heat)}
    if settings.offset_uniform:
        del values["resonance_nm"]  # the ring may have been measured on another order
    return values


def calibrated_error(source):
    try:
        with open_bench(source) as bench:
            return truth.true_max_rel_error(bench.backend, timed(Calibrate(), bench)[1])
    except AeflabError as error:
        print(f"  {error}")
        return np.nan


def main(first_seed=0, *options, chips=20, presets=("high-q", "fdtd"), twins=False):
    errors, inside, cpu_s, bench_s, ratios = defaultdict(list), defaultdict(list), [], [], []
    for seed in range(int(first_seed), int(first_seed) + chips):
        spec = ",".join([f"sim:{presets[seed % len(presets)]}", f"seed={seed}", *options])
        with open_bench(spec) as bench, tempfile.TemporaryDirectory() as out:
            start = time.process_time()
            outcome = run(Characterize(), bench, out=out)
            cpu_s.append(time.process_time() - start)
            bench_s.append(outcome.result["total_bench_seconds"])
            found, true = analyse_run(outcome), true_values(bench)
            if twins:
                save_twin(outcome.path, Path(out) / "twin.yaml", found)
                ratios.append(calibrated_error(Path(out) / "twin.yaml") / calibrated_error(spec))
        for key, estimate in {**found.rings, "crosstalk": found.crosstalk}.items():
            if key in true:
                chosen = ~np.eye(len(true[key]), dtype=bool) if key == "crosstalk" else ...
                miss = np.abs(estimate.value - true[key])[chosen]
                stated = ~np.isnan(miss)
                errors[key] += list((miss if key in ABSOLUTE else miss / np.abs(true[key]))[stated])
                inside[key] += list((miss <= estimate.ci95[chosen])[stated])
    print(f"{'value':<20}{'worst error':>12}{'':<11}{'target':>7}{'covered':>9}{'of':>6}")
    for key in sorted(filter(errors.get, errors), key=lambda key: key not in TARGETS):
        kind = "absolute" if key in ABSOLUTE else "relative"
        print(f"{key:<20}{max(errors[key]):>12.1e} {kind:<10}{TARGETS.get(key, ''):>7}", end="")
        print(f"{np.mean(inside[key]):>9.1%}{len(inside[key]):>6}")
    targeted = np.concatenate([inside[key] for key in TARGETS])
    print(f"The 95% intervals of the values with a target cover {targeted.mean():.1%} (target 90 to 99%).")
    print(f"CPU for a chip: median {np.median(cpu_s):.1f} s, most {max(cpu_s):.1f} s (aim 10 s), ", end="")
    print(f"for {np.median(bench_s) / 60:.0f} min of bench time.")
    if twins:
        near = sum(0.5 <= ratio <= 2 for ratio in ratios)
        print(f"The twin's calibrated error over the chip's: {np.round(ratios, 2)}; {near} within 2 (target 8).")


if __name__ == "__main__":
    main(*sys.argv[1:])
    if not sys.argv[1:]:
        main(30, "realism=typical", chips=10, presets=("high-q",), twins=True)
        main(40, "realism=typical", chips=10, presets=("fdtd",))
