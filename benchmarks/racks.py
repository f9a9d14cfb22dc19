"""The racks that labs own: ``python benchmarks/racks.py [sweeps|memory|calibration [SEEDS]]``."""

import subprocess
import sys
import tempfile
import tracemalloc

import numpy as np
from _jobs import attention_rows, timed

from aeflab import open_bench
from aeflab.errors import ChipError, InstrumentError, ToleranceError
from aeflab_procedures import Calibrate, ResonanceSweep, Softmax, run
from aeflab_sim.truth import true_resonances_nm, true_rings

SEEDS = range(10)
ROWS = 200
SWEPT = ["reference", "daq", "mainframe", "scope", "scope,interferometer=no"]
ROW_ERROR_TARGETS = {"ideal": 0.005, "typical": 0.01}


def q_error(options):
    """Of the first ring's resonance on the order that it was drawn for, from the sweep procedure as it comes."""
    with open_bench(f"sim:high-q,{options}") as bench, tempfile.TemporaryDirectory() as out:
        resonances = run(ResonanceSweep(), bench, out=out).result["resonances"]
        true_nm, ring = true_resonances_nm(bench.backend)[0], true_rings(bench.backend)[0]
    found = min(resonances, key=lambda resonance: abs(resonance["wavelength_nm"] - true_nm))
    return abs(found["q_loaded"] / ring.q_loaded - 1)


def sweeps():
    print(f"Error of Q on {len(SEEDS)} chips, median and worst (target 1%; the scope's laser ripples by 10%)")
    for rack in SWEPT:
        errors = [q_error(f"rack={rack},seed={seed}") for seed in SEEDS]
        print(f"{rack:26}{np.median(errors):8.3%}{max(errors):8.3%}", flush=True)


def count_thermal_waits(bench):
    """From here on, add up the bench time spent waiting for the stage or in a plain wait, which heaters need."""
    spent = {"seconds": 0.0, "depth": 0}

    def counted(wait):
        def waiting(*arguments, **options):
            start_s = bench.clock.now()
            spent["depth"] += 1
            try:
                return wait(*arguments, **options)
            finally:
                spent["depth"] -= 1
                spent["seconds"] += 0.0 if spent["depth"] else bench.clock.now() - start_s

        return waiting

    bench.wait, bench.stage.settle = counted(bench.wait), counted(bench.stage.settle)
    return spent


def calibrate_and_run_rows(options):
    """The p95 row error, the calibration's bench time less its thermal waits, and rows a bench second."""
    with open_bench(f"sim:high-q,rings=5,{options}") as bench:
        waits, start_s = count_thermal_waits(bench), bench.clock.now()
        calibration = timed(Calibrate(), bench)[1]
        working_s = bench.clock.now() - start_s - waits["seconds"]
        result = timed(Softmax(calibration=calibration, logits=attention_rows(ROWS)), bench)[0]
    return result["row_error"]["p95"], working_s, result["rows_per_second"]


def calibration(seeds=SEEDS.stop):
    print(f"Five rings and {ROWS} rows: chips that passed; p95 row error, median and worst; the calibration's median")
    print("bench time less thermal waits, and its ratio to the first rack's (target for daq: 0.5); rows a bench second")
    for realism in ROW_ERROR_TARGETS:
        first_s = None
        for rack in ("reference", "daq", "mainframe"):
            results = []
            for seed in range(int(seeds)):
                try:
                    results.append(calibrate_and_run_rows(f"rack={rack},realism={realism},seed={seed}"))
                except (ChipError, InstrumentError, ToleranceError) as error:
                    print(f"  {rack}, {realism}, seed {seed}: {error}", flush=True)
            errors, working_s, rates = np.array(results or [[np.nan] * 3]).T
            first_s = first_s or np.median(working_s)
            print(
                f"{rack:10}{realism:8}{len(results):3}{np.median(errors):8.3%}{errors.max():8.3%}"
                f" (target {ROW_ERROR_TARGETS[realism]:.1%}){np.median(working_s):7.1f} s"
                f"{np.median(working_s) / first_s:6.2f}{np.median(rates):8.1f} rows/s",
                flush=True,
            )


def one_large_sweep(rack):
    with open_bench(f"sim:high-q,rings=1,monitors=no,scope_points=2000000,rack={rack}") as bench:
        bench.light.set_power_dbm(0.0)
        tracemalloc.start()
        sweep = bench.sweep(1520.0, 1620.0, 1e-4, averaging_s=1e-5)
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    print(f"{rack:10}{len(sweep.wavelength_nm):9} points{peak_mb:6.0f} MB", end="")
    if sys.platform == "linux":
        import resource

        print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:6.0f} MB", end="")
    print(flush=True)


def memory():
    print(
        "A million-point sweep, emulators included: the most that it allocates, and the whole process (target 300 MB)"
    )
    for rack in ("reference", "daq", "scope"):
        subprocess.run([sys.executable, __file__, "one_large_sweep", rack], check=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        {job.__name__: job for job in (sweeps, calibration, memory, one_large_sweep)}[sys.argv[1]](*sys.argv[2:])
    else:
        for job in (sweeps, calibration, memory):
            job()
