"""A lab's own pymeasure procedure: how far does a volt move the first ring?

Run it with ``python electrode_tuning.py [BENCH]``. Its tests are beside it.
"""

import sys
from typing import ClassVar

import numpy as np
from pymeasure.experiment import FloatParameter, IntegerParameter, Procedure

from aeflab_procedures import run


class ElectrodeTuning(Procedure):
    """A plain pymeasure procedure. ``run`` gives it ``self.bench``, a run folder, and a safe bench afterwards."""

    swing_v = FloatParameter("Swing", units="V", default=8.0, minimum=0.1)
    points = IntegerParameter("Points", default=3, minimum=2)

    DATA_COLUMNS: ClassVar = ["Voltage (V)", "Resonance (nm)"]

    def startup(self):
        self.bench.stage.settle()
        self.bench.light.set_power_dbm(self.bench.light.power_span_dbm.high)

    def execute(self):
        volts, found_nm = np.linspace(-self.swing_v, self.swing_v, self.points).tolist(), []
        for level_v in volts:
            self.bench.electrodes.set([level_v] + [0.0] * (len(self.bench.chip.rings) - 1))
            found_nm.append(self.resonance_nm())
            self.emit("results", {"Voltage (V)": level_v, "Resonance (nm)": found_nm[-1]})
            self.emit("progress", 100 * len(found_nm) / self.points)
        self.pm_per_v = 1e3 * float(np.polyfit(volts, found_nm, 1)[0])

    def resonance_nm(self):
        """The centre of the lower half of the dip at the ring's through port."""
        chip = self.bench.chip
        sweep = self.bench.sweep(chip.resonance_nm - 1.5, chip.resonance_nm + 1.5, 0.002, ["through 1"])
        power_w = sweep.port_w("through 1")
        if not power_w.min() < 0.7 * np.median(power_w) or np.median(power_w) < 1e-4 * sweep.input_w:
            raise RuntimeError("no resonance at the first through port. Check the light.")
        depth_w = np.maximum((power_w.min() + np.median(power_w)) / 2 - power_w, 0.0)
        return float(np.average(sweep.wavelength_nm, weights=depth_w))


if __name__ == "__main__":
    procedure = ElectrodeTuning()
    outcome = run(procedure, sys.argv[1] if len(sys.argv) > 1 else "sim:high-q,rings=5")
    print(f"Ring 1 tunes by {procedure.pm_per_v:.2f} pm/V. The data is in {outcome.path}")
