import numpy as np

from aeflab.analysis.spectrum import fit_ring, fit_spectrum
from aeflab.bench.bench import open_bench
from aeflab_sim.truth import true_rings


def test_blind_fits_of_twenty_chips_give_their_q_with_honest_intervals():
    covered = []
    for seed in range(20):
        with open_bench(f"sim:{('fdtd', 'high-q')[seed % 2]},rings=1,seed={seed}") as bench:
            bench.light.set_power_dbm(0.0)
            sweep = bench.sweep(1548.5, 1560.0, 0.002, averaging_s=5e-5)
            (truth,) = true_rings(bench.backend)
        line = fit_ring(fit_spectrum(sweep.wavelength_nm, sweep.port_w("through 1"))).lines[0]
        found = line.solutions[0]
        assert abs(line.q_loaded / truth.q_loaded - 1) < 1e-3
        covered += [
            abs(line.q_loaded - truth.q_loaded) < line.q_loaded_ci95,
            abs(found.q_intrinsic - truth.q_intrinsic) < found.q_intrinsic_ci95,
            abs(found.q_external - truth.q_external) < found.q_external_ci95,
        ]
    assert np.mean(covered) >= 0.85
