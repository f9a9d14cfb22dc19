"""Blind characterisations of 20 virtual chips against their true values, and how often the intervals hold them.

Arguments: the first seed, and options for every chip, as in ``100 drift=typical``.
"""

import sys
import tempfile
import time
from collections import defaultdict

import numpy as np

from aeflab import open_bench
from aeflab.analysis.characterization import analyse_run
from aeflab_procedures import Characterize, run
from aeflab_sim import truth

CHIPS = 20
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
    values |= {key: np.full(len(rings), getattr(settings, key)) for key in ("fsr_nm", "thermal_pm_per_k")}
    values |= {key: np.zeros(len(rings)) for key in ("curvature_per_v", "hysteresis_pm", "power_pm_per_mw")}
    values["crosstalk"] = np.zeros((len(rings), len(rings)))
    for heater in range(len(rings)):
        values["crosstalk"][bench.chip.neighbours(heater), heater] = settings.heater_crosstalk
    return values


def main(first_seed=0, *options):
    errors, inside, cpu_s, bench_s = defaultdict(list), defaultdict(list), [], []
    for seed in range(int(first_seed), int(first_seed) + CHIPS):
        spec = ",".join([f"sim:{('high-q', 'fdtd')[seed % 2]}", f"seed={seed}", *options])
        with open_bench(spec) as bench, tempfile.TemporaryDirectory() as out:
            start = time.process_time()
            outcome = run(Characterize(), bench, out=out)
            cpu_s.append(time.process_time() - start)
            bench_s.append(outcome.result["bench_seconds"])
            found, true = analyse_run(outcome), true_values(bench)
        for key, estimate in {**found.rings, "crosstalk": found.crosstalk}.items():
            if key in true:
                chosen = ~np.eye(len(true[key]), dtype=bool) if key == "crosstalk" else ...
                miss = np.abs(estimate.value - true[key])[chosen]
                errors[key] += list(miss if key in ABSOLUTE else miss / true[key])
                inside[key] += list(miss <= estimate.ci95[chosen])
    print(f"{'value':<20}{'worst error':>12}{'':<11}{'target':>7}{'covered':>9}{'of':>6}")
    for key in sorted(errors, key=lambda key: key not in TARGETS):
        kind = "absolute" if key in ABSOLUTE else "relative"
        print(f"{key:<20}{max(errors[key]):>12.1e} {kind:<10}{TARGETS.get(key, ''):>7}", end="")
        print(f"{np.mean(inside[key]):>9.1%}{len(inside[key]):>6}")
    targeted = np.concatenate([inside[key] for key in TARGETS])
    print(f"The 95% intervals of the values with a target cover {targeted.mean():.1%} (target 90 to 99%).")
    print(f"CPU for a chip: median {np.median(cpu_s):.1f} s, most {max(cpu_s):.1f} s (aim 10 s), ", end="")
    print(f"for {np.median(bench_s) / 60:.0f} min of bench time.")


if __name__ == "__main__":
    main(*sys.argv[1:])
