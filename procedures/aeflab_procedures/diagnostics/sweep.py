"""The resonance sweep."""

from typing import ClassVar

from aeflab.analysis.spectrum import fit_spectrum
from aeflab.bench.bench import Sweep
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import ChipError, InputError
from aeflab.files.documents import suggestion
from aeflab.units import dbm_to_w, format_power
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import CalibratedProcedure
from aeflab_procedures.framework.session import TIME, Session
from aeflab_procedures.measurement.averaging import floor_w
from aeflab_procedures.measurement.spectra import default_span_nm, default_step_nm
from aeflab_procedures.measurement.transfer import take_position


class ResonanceSweep(CalibratedProcedure):
    """Sweep every port, and fit the resonances of one. With a calibration, the chip is at its operating point."""

    start_nm: float = parameters.number("Start", 0.0, 0.0, 1e4, "nm", "0 starts half an FSR below the rings.")
    stop_nm: float = parameters.number("Stop", 0.0, 0.0, 1e4, "nm", "0 stops beyond the next order.")
    step_pm: float = parameters.number("Step", 0.0, 0.0, 1e5, "pm", "0 resolves the nominal linewidth.")
    attenuation_db: float = parameters.number("Attenuation", 0.0, 0.0, 200.0, "dB", "Below the bench's highest power.")
    averaging_s: float = parameters.number("Averaging time", 5e-5, 1e-6, 10.0, "s")
    port: str = parameters.file("Port to fit", about="By default the first ring's through port, or else the output.")

    DATA_COLUMNS: ClassVar = [TIME, "Wavelength (nm)", "Loaded Q", "Extinction dB"]

    def prepare(self, config: BenchConfig) -> None:
        labels = list(config.chip.ports)
        self._label = " ".join(self.port.lower().split()) or ("through 1" if "through 1" in labels else labels[0])
        if self._label not in labels:
            raise InputError(f"the chip has no port '{self.port}'. {suggestion(self._label, labels)}")
        self._start = self.load_for(config) if self.calibration else None

    def measure(self, session: Session) -> None:
        bench, (start_nm, stop_nm) = session.bench, default_span_nm(session.chip)
        span = (self.start_nm or start_nm, self.stop_nm or stop_nm, self.step_pm / 1e3 or default_step_nm(bench))
        power_dbm = bench.light.power_span_dbm.high - self.attenuation_db
        bench.sweeper.check(*span)
        bench.light.check_power(power_dbm)
        if self._start is None:
            session.settle_stage()
        else:
            take_position(session, self._start)
        bench.light.set_power_dbm(power_dbm)
        session.progress(0.0, "sweeping")
        sweep = bench.sweep(*span, averaging_s=self.averaging_s, progress=lambda done: session.progress(0.9 * done))
        session.keep_sweep("sweep", sweep)
        self._require_light(session, sweep)
        session.progress(0.9, "fitting the resonances")
        fit = fit_spectrum(
            sweep.wavelength_nm,
            sweep.port_w(self._label),
            kind="peaks" if self._label.startswith("output") else "dips",
            nominal_fsr_nm=session.chip.fsr_nm,
        )
        for found in fit.resonances:
            row = (found.wavelength_nm, found.q_loaded, found.extinction_db)
            session.row(dict(zip(self.DATA_COLUMNS[1:], row, strict=True)))
        session.record(port=self._label, **fit.as_dict())

    def _require_light(self, session: Session, sweep: Sweep) -> None:
        """Without monitors a dark output is normal, since the rings as made are far apart."""
        chip, brightest_w = session.chip, float(sweep.power_w.max())
        expected_w = sweep.input_w * dbm_to_w(-chip.coupling_loss_db) / dbm_to_w(0.0)
        if chip.rings[0].monitor and brightest_w < max(1e-5 * expected_w, 10 * floor_w(chip, self.averaging_s)):
            raise ChipError(
                f"no light: the brightest port reads {format_power(brightest_w)}, and about {format_power(expected_w)} "
                "was expected. Check the laser, the fibres and their coupling to the chip."
            )
