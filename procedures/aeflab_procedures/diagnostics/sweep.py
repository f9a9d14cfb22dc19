"""The resonance sweep."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from aeflab.analysis.spectrum import SpectrumFit, fit_spectrum
from aeflab.bench.control.wavelength_sweep import MAX_POINTS, SweepSpan
from aeflab.bench.parts import require_parts
from aeflab.bench.sweep import Sweep
from aeflab.benchfile.schema import TAP, BenchConfig
from aeflab.errors import ChipError, InputError, LimitError
from aeflab.files.documents import suggestion
from aeflab.records.runs import open_run
from aeflab.records.spectra.reader import is_run, read_spectra
from aeflab.units import dbm_to_w, format_power
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import CalibratedProcedure
from aeflab_procedures.framework.session import TIME, Session
from aeflab_procedures.measurement.operating_point import apply_operating_point
from aeflab_procedures.measurement.spectra import default_span_nm, default_step_nm

_WAVELENGTH, _POWER = "Wavelength (nm)", "Power (W)"
_MOST_SWEEPS = 3
_FEWEST_STEPS_PER_LINEWIDTH = 10  # a step's own width then adds under 0.5% to the linewidth
_STEPS_PER_LINEWIDTH = 30
_WIDER = 2.3  # from 1.85 nominal FSRs to two of an FSR that is twice as large
_WINDOW_BINS = 1000  # about a plot's width in pixels
_NO_LIGHT = 1e-5  # of what the coupling loss should leave
_CLEAR_OF_NOISE = 10.0


@parameters.keywords
class ResonanceSweep(CalibratedProcedure):
    """Sweep every port, and fit the resonances of one. A laser and one detector are enough.

    With a calibration, the chip is at its operating point. A span or a step that is left at 0 starts from the bench
    file's nominal values; a continuous sweep is then repeated, wider or finer, if those prove wrong.

    The result has the ``resonances``, ``fsr_nm``, and the ``axis`` that says where the wavelengths came from. The table
    has a row for each resonance. In a stock pymeasure window it has the spectrum too: plot power against wavelength.

    Examples
    --------
    >>> from aeflab_procedures import run
    >>> outcome = run(ResonanceSweep(start_nm=1549, stop_nm=1551), "sim:high-q,rack=scope")
    >>> round(outcome.result["resonances"][0]["q_loaded"], -3), outcome.result["axis"]["source"]
    (25000.0, 'interferometer')
    """

    TITLE = "Sweep the spectrum"

    start_nm: parameters.Number = parameters.number(
        "Start", 0.0, 0.0, 1e4, "nm", "0 starts half an FSR below the rings."
    )
    stop_nm: parameters.Number = parameters.number("Stop", 0.0, 0.0, 1e4, "nm", "0 stops beyond the next order.")
    step_pm: parameters.Number = parameters.number("Step", 0.0, 0.0, 1e5, "pm", "0 resolves the linewidth.")
    attenuation_db: parameters.Number = parameters.number(
        "Attenuation", 0.0, 0.0, 200.0, "dB", "Below the bench's highest power."
    )
    averaging_s: parameters.Number = parameters.number("Averaging time", 5e-5, 1e-6, 10.0, "s", "Of each point.")
    port: parameters.Text = parameters.text(
        "Port to fit", about="By default the first ring's through port, or else the output."
    )
    reference: parameters.FileOr[Sweep] = parameters.file(
        "Reference", about="What to divide the sweep by: 'tap', or the run folder or file of a loop-back sweep."
    )

    DATA_COLUMNS: ClassVar = [TIME, _WAVELENGTH, "Loaded Q", "Extinction dB", _POWER]

    _in_stock_window = False

    def execute(self) -> None:
        if self.session is not None:
            super().execute()
            return
        self._in_stock_window = True
        try:
            super().execute()
        finally:
            self._in_stock_window = False

    def prepare(self, config: BenchConfig) -> None:
        self._labels = list(config.chip.ports)
        self._label = " ".join(self.port.lower().split()) or (
            "through 1" if "through 1" in self._labels else self._labels[0]
        )
        if self._label not in self._labels:
            raise InputError(f"the chip has no port '{self.port}'. {suggestion(self._label, self._labels)}")
        self._start = self.load_for(config) if self.calibration else None
        self._reference: Sweep | str | None = self.given("reference")
        if not isinstance(self._reference, Sweep | None):
            raise InputError(f"reference: should be 'tap', a path or a Sweep, not a {type(self._reference).__name__}.")
        if self.reference.strip().lower() == TAP:
            require_parts(config, "dividing by the tap", "tap")
            self._reference = TAP
            self._labels.append(TAP)
        elif self.reference and self._reference is None:
            self._reference = _read_reference(Path(self.reference))

    def measure(self, session: Session) -> None:
        bench, (start_nm, stop_nm) = session.bench, default_span_nm(session.chip)
        step_nm = self.step_pm / 1e3 or default_step_nm(bench)
        span = self._within_reach(session, start_nm, stop_nm, step_nm)
        power_dbm = bench.light.power_span_dbm.high - self.attenuation_db
        bench.sweeper.check(span.start_nm, span.stop_nm, span.step_nm)
        bench.light.check_power(power_dbm)
        if isinstance(self._reference, Sweep):
            self._reference.require_covering(span.start_nm, span.stop_nm)
        if self._start is None:
            session.settle_stage()
        else:
            apply_operating_point(session, self._start)
        bench.light.set_power_dbm(power_dbm)
        sweep, fit = self._sweep_and_fit(session, span)
        for _ in range(_MOST_SWEEPS - 1 if bench.sweeper.triggered else 0):
            if (better := self._better_span(session, span, fit)) == span:
                break
            try:
                span, (sweep, fit) = better, self._sweep_and_fit(session, better)
            except LimitError:  # the laser cannot step so finely, and the sweep before stands
                break
        self._emit_rows(session, sweep, fit)
        is_plain = sweep.axis.source in ("laser log", "set points") and sweep.axis.shift_pm is None
        notes = [*fit.notes, *self._warnings(session, sweep), *([] if is_plain else [sweep.axis.description])]
        axis = {**asdict(sweep.axis), "description": sweep.axis.description}
        session.record(
            port=self._label, **{**fit.as_dict(), "notes": notes}, axis=axis, reference=self.reference or None
        )

    def _within_reach(self, session: Session, start_nm: float, stop_nm: float, step_nm: float) -> SweepSpan:
        """The ends that were asked for, or else these, inside the laser's band and any reference."""
        band = session.bench.light.laser(session.bench.light.sweep_port).wavelength_span_nm
        low_nm, high_nm = band.low, band.high
        if isinstance(self._reference, Sweep):
            low_nm, high_nm = (
                max(low_nm, self._reference.wavelength_nm[0]),
                min(high_nm, self._reference.wavelength_nm[-1]),
            )
        if start_nm < high_nm and stop_nm > low_nm:
            start_nm, stop_nm = (
                max(start_nm, math.ceil(100 * low_nm) / 100),
                min(stop_nm, math.floor(100 * high_nm) / 100),
            )
        start_nm, stop_nm = self.start_nm or round(start_nm, 2), self.stop_nm or round(stop_nm, 2)
        if not self.step_pm:
            step_nm = max(step_nm, math.ceil(1e4 * (stop_nm - start_nm) / (MAX_POINTS - 1)) / 1e4)
        return SweepSpan(start_nm, stop_nm, step_nm)

    def _better_span(self, session: Session, span: SweepSpan, fit: SpectrumFit) -> SweepSpan:
        """Finer if the resonances are narrower than the bench file guessed, and wider if they are further apart."""
        start_nm, stop_nm, step_nm = span.start_nm, span.stop_nm, span.step_nm
        widths_nm = [found.wavelength_nm / found.q_loaded for found in fit.resonances]
        if not self.step_pm and widths_nm and np.median(widths_nm) < _FEWEST_STEPS_PER_LINEWIDTH * step_nm:
            step_nm = max(math.floor(1e4 * np.median(widths_nm) / _STEPS_PER_LINEWIDTH), 1) / 1e4
        elif not self.step_pm and not widths_nm and fit.unfitted:
            step_nm = max(math.floor(1e4 * step_nm / 5), 1) / 1e4
        elif fit.fsr_nm is None and self._shows_a_ring(session):
            margin_nm = (_WIDER - 1) * (stop_nm - start_nm) / 2
            start_nm, stop_nm = start_nm - margin_nm, stop_nm + margin_nm
        return self._within_reach(session, start_nm, stop_nm, step_nm)

    def _shows_a_ring(self, session: Session) -> bool:
        """The later ports of a cascade are dark until its rings are aligned."""
        return self._label == "through 1" or len(session.chip.column(0)) <= 1

    def _sweep_and_fit(self, session: Session, span: SweepSpan) -> tuple[Sweep, SpectrumFit]:
        chip = session.chip
        session.progress(0.0, "sweeping")
        sweep = session.bench.sweep(
            span.start_nm,
            span.stop_nm,
            span.step_nm,
            self._labels,
            averaging_s=self.averaging_s,
            progress=lambda done: session.progress(0.9 * done),
        )
        session.keep_sweep("sweep" if self._reference is None else "undivided", sweep)
        self._require_light(session, sweep)
        if self._reference is not None:
            reference = self._reference
            if isinstance(reference, Sweep) and not reference.input_w:
                reference = replace(reference, input_w=sweep.input_w)
            sweep = sweep.divided_by(reference)
            session.keep_sweep("sweep", sweep, divided_by=self.reference)
        session.progress(0.9, "fitting the resonances")
        # The only detector of a lone test ring may be on either of its ports.
        either = len(chip.ports) == len(chip.channels) and len(chip.column(0)) <= 1
        fit = fit_spectrum(
            sweep.wavelength_nm,
            sweep.port_w(self._label),
            kind="auto" if either else "peaks" if self._label.startswith("output") else "dips",
            nominal_fsr_nm=chip.fsr_nm if chip.states("fsr_nm") else None,
        )
        return sweep, fit

    def _warnings(self, session: Session, sweep: Sweep) -> list[str]:
        """Less those about other ports, which are dark on any chip that is not aligned."""
        others = tuple(f"{port}:" for label, port in session.chip.ports.items() if label != self._label)
        return [warning for warning in sweep.warnings if not warning.startswith(others)]

    def _require_light(self, session: Session, sweep: Sweep) -> None:
        """Without monitors a dark output is normal, since the rings as made are far apart."""
        chip, meters = session.chip, session.bench.meters
        if len(chip.column(0)) > 1 and chip.rings[0].monitor is None:
            return
        brightest_w = float(sweep.power_w[:, : len(chip.ports)].max())
        expected_w = sweep.input_w * dbm_to_w(-chip.coupling_loss_db) / dbm_to_w(0.0)
        noise_w = max(meters.floor_w(port, self.averaging_s) for port in chip.ports.values())
        if brightest_w < max(_NO_LIGHT * expected_w, _CLEAR_OF_NOISE * noise_w):
            raise ChipError(
                f"no light: the brightest port reads {format_power(brightest_w)}, and about {format_power(expected_w)} "
                "was expected. Check the laser, the fibres and their coupling to the chip."
                + "".join(f" {warning}" for warning in self._warnings(session, sweep))
            )

    def _emit_rows(self, session: Session, sweep: Sweep, fit: SpectrumFit) -> None:
        power_w = sweep.port_w(self._label)
        rows = [
            {
                _WAVELENGTH: found.wavelength_nm,
                "Loaded Q": found.q_loaded,
                "Extinction dB": found.extinction_db,
                _POWER: float(np.interp(found.wavelength_nm, sweep.wavelength_nm, power_w)),
            }
            for found in fit.resonances
        ]
        if self._in_stock_window:
            # The lowest and the highest point of each bin, so that no narrow resonance is thinned away.
            bins = np.array_split(np.arange(len(power_w)), min(_WINDOW_BINS, len(power_w)))
            kept = {int(each[pick(power_w[each])]) for each in bins for pick in (np.argmin, np.argmax)}
            rows += [{_WAVELENGTH: sweep.wavelength_nm[index], _POWER: power_w[index]} for index in kept]
        for row in sorted(rows, key=lambda row: row[_WAVELENGTH]):
            session.row(row)


def _read_reference(path: Path) -> Sweep:
    """A file in watts does not say how much light went in. Its ``input_w`` is then 0, for "as much as now"."""
    if not path.exists():
        raise InputError(f"reference: there is no {path}. Give 'tap', or the run folder or file of a loop-back sweep.")
    if is_run(path) and "sweep" in (run := open_run(path)).trace_names():
        trace = run.trace("sweep")
        labels = tuple(label for label in trace.attributes["ports"] if label != TAP)
        power_w = trace.arrays["power_w"][:, : len(labels)]
        return Sweep(trace.arrays["wavelength_nm"], power_w, labels, float(trace.attributes["input_w"]))
    spectrum = max(read_spectra(path), key=lambda each: float(np.nanmedian(each.power)))
    usable = np.flatnonzero(np.isfinite(spectrum.wavelength_nm + spectrum.power))
    order = usable[np.argsort(spectrum.wavelength_nm[usable])]
    power = spectrum.power[order, np.newaxis]
    return Sweep(spectrum.wavelength_nm[order], power, (spectrum.name,), 0.0 if spectrum.in_watts else 1.0)
