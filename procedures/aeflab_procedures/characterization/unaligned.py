"""Characterise from spectra alone, on a bench that lacks the electrodes or the heaters to align its chip."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aeflab.analysis.characterization.results import Setup
from aeflab.analysis.spectrum import Resonance, SpectrumFit, fit_spectrum
from aeflab.bench.control.wavelength_sweep import MAX_POINTS
from aeflab.bench.sweep import Sweep
from aeflab.errors import ChipError
from aeflab_procedures.characterization.varying import Setting, Varied, sweep_over
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.spectra import default_step_nm

VARIED: dict[str, Varied] = {"electrodes": "bias", "heaters": "heater", "power": "power", "temperature": "temperature"}
"""The setting that each measurement sweeps over."""

_ORDERS_EACH_WAY = 2.4  # so four or five orders, or two if the FSR is twice the bench file's
_FEWEST_STEPS, _WANTED_STEPS = 10, 20  # in a linewidth
_SAME_FAMILY = 0.5  # of the deepest resonance's extinction in dB
_LEVELS = 7
_NEAR_NM, _NEAR_LINEWIDTHS = 0.6, 12.0  # each way: room for 30 pm/V over the span, or 300 pm/K
_HEAT = 0.5  # of the usual voltage, which is an eighth of the highest power


@dataclass(frozen=True)
class View:
    """A ring that flat light reaches, and the port that shows it."""

    ring: int
    port: str
    resonance: Resonance
    fsr_nm: float
    step_nm: float


def visible_rings(session: Session, setup: Setup) -> dict[int, str]:
    """The first ring of each cascade, if it has a monitor or is the only one. Rings on one bus cannot be told apart."""
    chip, ports = session.chip, {}
    labels = {port: label for label, port in chip.ports.items()}
    for channel, column in zip(setup.channels, setup.columns, strict=True):
        monitor = chip.rings[column[0]].monitor if chip.rings else None
        if monitor is not None and not (chip.topology.shares_bus and len(setup.columns) > 1):
            ports[column[0]] = labels[monitor]
        elif len(column) == 1:
            ports[column[0]] = labels[chip.channels[channel].output]
    return ports


def measure_orders(session: Session, setup: Setup, ring: int, port: str) -> View:
    """One wide sweep, again if its steps prove too coarse."""
    bench, nominal_nm = session.bench, float(setup.ring_nominal_nm[ring])
    session.settle_stage()
    session.progress(0.0, "sweeping")
    bench.light.set_power_dbm(bench.light.power_span_dbm.high)
    reach_nm, step_nm = _ORDERS_EACH_WAY * session.chip.fsr_nm, default_step_nm(bench)
    sweep, fit = _take(session, port, nominal_nm - reach_nm, nominal_nm + reach_nm, step_nm)
    width_nm = 1e-3 * float(np.median([line.linewidth_pm for line in _main_family(fit)] or [0.0]))
    if bench.sweeper.triggered and width_nm < _FEWEST_STEPS * step_nm:
        step_nm = max(math.floor(1e4 * (width_nm / _WANTED_STEPS or step_nm / 5)), 1) / 1e4
        sweep, fit = _take(session, port, nominal_nm - reach_nm, nominal_nm + reach_nm, step_nm)
    session.keep_sweep(f"spectrum-{ring + 1}", sweep, port=port)
    if not (lines := _main_family(fit)):
        raise ChipError(
            f"no resonance was found at '{port}' from {sweep.wavelength_nm[0]:.1f} to {sweep.wavelength_nm[-1]:.1f} "
            "nm. Check the fibres, and look at the spectrum with 'aeflab sweep'."
        )
    keys = ("wavelength_nm", "wavelength_ci95_nm", "q_loaded", "q_loaded_ci95", "extinction_db")
    arrays = {key: np.array([getattr(line, key) for line in lines]) for key in keys}
    gaps_nm = np.diff(arrays["wavelength_nm"])
    fsr_nm = float(gaps_nm.min()) if gaps_nm.size else session.chip.fsr_nm
    session.trace(f"swept-{ring + 1}", {"ring": ring}, order=np.r_[0, np.round(gaps_nm / fsr_nm).cumsum()], **arrays)
    return View(ring, port, min(lines, key=lambda line: abs(line.wavelength_nm - nominal_nm)), fsr_nm, step_nm)


def _main_family(fit: SpectrumFit) -> Sequence[Resonance]:
    if not fit.resonances:
        return []
    deepest = max(fit.resonances, key=lambda line: line.extinction_db)
    if deepest.family is not None:
        return [line for line in fit.resonances if line.family == deepest.family]
    return [line for line in fit.resonances if line.extinction_db >= _SAME_FAMILY * deepest.extinction_db]


def _take(session: Session, port: str, start_nm: float, stop_nm: float, step_nm: float) -> tuple[Sweep, SpectrumFit]:
    bench = session.bench
    band = bench.light.laser(bench.light.sweep_port).wavelength_span_nm
    start_nm, stop_nm = max(round(start_nm, 2), band.low), min(round(stop_nm, 2), band.high)
    step_nm = max(step_nm, math.ceil(1e4 * (stop_nm - start_nm) / (MAX_POINTS - 1)) / 1e4)
    sweep = bench.sweep(start_nm, stop_nm, step_nm, [port], progress=session.progress)
    return sweep, fit_spectrum(sweep.wavelength_nm, sweep.port_w(port), kind="auto" if "output" in port else "dips")


def measure_slope(session: Session, view: View, varied: Varied, temperature_step_k: float) -> str | None:
    """Follow the ring through spectra at several levels. Returns why that failed, if it did."""
    bench, setting, line = session.bench, Setting(session.bench, varied, view.ring), view.resonance
    session.progress(0.0, f"sweeping over the {varied}")
    near_nm = max(_NEAR_NM, _NEAR_LINEWIDTHS * 1e-3 * line.linewidth_pm)
    (first, last), usual, red_nm = setting.usual_ends(), 0.0, near_nm
    if varied == "heater":
        last, red_nm = _HEAT * last, max(near_nm, view.fsr_nm / 2)
    elif varied == "temperature":
        usual = session.chip.temperature_c
        first, last = usual - temperature_step_k, usual + temperature_step_k
    elif varied == "power":
        usual = last

    def take() -> tuple[Sweep, SpectrumFit]:
        return _take(session, view.port, line.wavelength_nm - near_nm, line.wavelength_nm + red_nm, view.step_nm)

    series, wait_s = sweep_over(session, setting, setting.levels(first, last, _LEVELS), take, lambda index, sweep: None)
    setting.go_to(usual)
    bench.wait(wait_s)
    if not series.main:
        return f"The shift of ring {view.ring + 1} with the {varied} is not measured, since it could not be followed."
    ((key, curve),) = series.main[0].curves.items()
    levels = 1e3 * curve.x / session.chip.heater_ohm if key == "heater_v" else curve.x
    name = f"swept-{view.ring + 1}-{varied}"
    session.trace(name, {"ring": view.ring, "varied": varied}, level=levels, shift_pm=curve.y)
    return None
