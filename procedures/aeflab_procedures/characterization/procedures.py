"""The characterisation procedures. All but the meters' start by aligning the rings and measuring their lines."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import ClassVar

import numpy as np

from aeflab.analysis.characterization import Characterization, analyse_run
from aeflab.analysis.characterization.results import Setup
from aeflab.benchfile.schema import BenchConfig, ChipConfig
from aeflab.errors import InputError, LimitError
from aeflab.files.documents import suggestion
from aeflab_procedures.alignment.align import align, require_probe
from aeflab_procedures.characterization import resonances, responses
from aeflab_procedures.characterization.electrode_sweeps import ElectrodeSweeper
from aeflab_procedures.characterization.reference import load_reference
from aeflab_procedures.characterization.span import scan_span_v
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import BenchProcedure
from aeflab_procedures.framework.session import TIME, Session

# In the order in which they run. Drift is last, since it leaves charge on the chip.
MEASUREMENTS = ("meters", "electrodes", "loss", "spectrum", "heaters", "power", "temperature", "drift")
_SHARES = {"spectrum": 2.0, "heaters": 8.0, "power": 1.0, "temperature": 8.0, "drift": 14.0}  # of the progress bar
_ROW = {
    "Loaded Q": "q_loaded",
    "FSR (nm)": "fsr_nm",
    "Tuning (pm/V)": "tuning_pm_per_v",
    "Heater (nm/W)": "heater_nm_per_w",
    "Thermal (pm/K)": "thermal_pm_per_k",
    "Power (pm/mW)": "power_pm_per_mw",
    "Drift (pm)": "drift_pm",
}


class _Measurement(BenchProcedure):
    """The parameters of a measurement that a procedure does not make keep these plain defaults."""

    MEASURES: ClassVar[tuple[str, ...]] = ()
    DATA_COLUMNS: ClassVar = [TIME, "Ring", *_ROW, "Heater (V)", "Move (pm)"]

    probe_nm, rounds, temperature_step_k, drift_s = 0.0, 4, 2.0, 1800.0
    reference, reference_column, reference_dbm = "", 0, ""

    def chosen(self) -> tuple[str, ...]:
        return self.MEASURES

    def prepare(self, config: BenchConfig) -> None:
        chip, limits, chosen = config.chip, config.limits, self.chosen()
        require_probe(chip, self.probe_nm or None)
        low_c, high_c = chip.temperature_c - self.temperature_step_k, chip.temperature_c + self.temperature_step_k
        inside = limits.temperature_min_c <= low_c and high_c <= limits.temperature_max_c
        if "temperature" in chosen and chip.temperature_controlled and not inside:
            raise LimitError(
                f"the stage would go from {low_c:g} to {high_c:g} C, outside the limits of "
                f"{limits.temperature_min_c:g} to {limits.temperature_max_c:g} C. Give a smaller temperature step, or "
                "leave that measurement out."
            )
        self._reference = None
        if (self.reference_column or self.reference_dbm) and not self.reference:
            raise InputError("a reference's trace or power was given, but no reference sweep. Name its file or run.")
        if self.reference:
            column, input_dbm = self.reference_column or None, self._reference_dbm()
            self._reference = load_reference(Path(self.reference), column, input_dbm, limits.laser_max_dbm)
            for channel in _measuring_channels(chip):
                wired = chip.channels[channel]
                self._reference.require(wired.probe_nm or self.probe_nm or wired.resonance_nm or chip.resonance_nm)

    def measure(self, session: Session) -> None:
        chosen = self.chosen()
        setup = _setup(session, chosen)
        session.record(setup=setup.model_dump(mode="json"))
        if "meters" in chosen:
            resonances.measure_dark(session)
        if chosen != ("meters",):
            self._measure_rings(session, setup)
        if session.run is not None:
            _summarise(session, analyse_run(session.run))

    def _measure_rings(self, session: Session, setup: Setup) -> None:
        names = [name for name in setup.measurements if name in _SHARES]
        edges = np.cumsum([0.0, 2.0, 2.0, *(_SHARES[name] for name in names)])
        aligning, fitting, *parts = pairwise((edges / edges[-1]).tolist())
        with session.part(*aligning):
            sweeper = ElectrodeSweeper(session, setup, align(session, self.probe_nm or None).wavelengths_nm(0.0))
        skipped = [self._keep_reference(sweeper)]
        with session.part(*fitting):
            tuning, so_far = resonances.measure_resonances(sweeper, self.rounds)
        steps: dict[str, Callable[[], str | None]] = {
            "spectrum": lambda: resonances.measure_spectrum(sweeper, self.rounds),
            "heaters": lambda: responses.measure_heaters(sweeper, tuning, self.rounds),
            "power": lambda: responses.measure_power(sweeper, tuning, self.rounds),
            "temperature": lambda: responses.measure_temperature(sweeper, tuning, self.temperature_step_k),
            "drift": lambda: responses.measure_drift(
                sweeper, tuning, so_far.rings["tuning_pm_per_v"].value, self.drift_s
            ),
        }
        for name, part in zip(names, parts, strict=True):
            with session.part(*part):
                skipped.append(steps[name]())
        session.record(skipped=[reason for reason in skipped if reason])

    def _keep_reference(self, sweeper: ElectrodeSweeper) -> str | None:
        if self._reference is None:
            return None
        try:
            losses = [self._reference.loss_db(sweeper.probes_nm[channel]) for channel in sweeper.setup.channels]
        except InputError as error:
            # The probe is known only now, and the rest of the run is worth having.
            return f"The reference is not used: {error}"
        loss_db, ci95_db = np.array(losses).T
        sweeper.session.trace("reference", {"source": self._reference.source}, loss_db=loss_db, loss_ci95_db=ci95_db)
        return None

    def _reference_dbm(self) -> float | None:
        if not self.reference_dbm:
            return None
        return float(parameters.number("Reference power", 0.0, -100.0, 50.0, "dBm").convert(self.reference_dbm))


class _OfRings(_Measurement):
    probe_nm: float = parameters.number("Probe wavelength", 0.0, 0.0, 1e4, "nm", "0 lets alignment choose.")
    rounds: int = parameters.count("Rounds", 4, 2, 100, "Repeats, whose scatter gives the intervals.")


class MeasureMeters(_Measurement):
    """The dark level and the noise of every port's meter. The light stays off."""

    MEASURES = ("meters",)


class MeasureElectrodes(_OfRings):
    """Each ring's loaded Q, and its electrode's pm/V, b_V, curvature and hysteresis."""

    MEASURES: ClassVar[tuple[str, ...]] = ("electrodes",)


class MeasureLoss(_OfRings):
    """The insertion loss with every ring on resonance, against a reference sweep or else the input power."""

    MEASURES: ClassVar[tuple[str, ...]] = ("loss",)
    reference: str = parameters.file("Reference sweep", about="A saved sweep or a run, as of a straight waveguide.")
    reference_column: int = parameters.count("Reference trace", 0, 0, 5000, "From 1. 0 takes the brightest.")
    reference_dbm: str = parameters.file("Reference power", about="The dBm that went in, if the file does not say.")

    def __init__(self, **settings: object) -> None:
        power_dbm = settings.pop("reference_dbm", None)
        super().__init__(**settings, reference_dbm=None if power_dbm is None else str(power_dbm))


class MeasureSpectrum(_OfRings):
    """The spectrum, each ring's FSR, and with monitors its D_max, Q_i, Q_ext and the loss of its stage."""

    MEASURES = ("spectrum",)


class MeasureHeaters(_OfRings):
    """Each heater's nm/W, the crosstalk matrix, the slow tail, and where each ring resonates when cold."""

    MEASURES = ("heaters",)


class MeasurePower(_OfRings):
    """Each ring's shift with the optical power."""

    MEASURES = ("power",)


class MeasureTemperature(_OfRings):
    """Each ring's shift with the stage's temperature."""

    MEASURES: ClassVar[tuple[str, ...]] = ("temperature",)
    temperature_step_k: float = parameters.number("Temperature step", 2.0, 0.1, 50.0, "K", "Each way.")


class MeasureDrift(_OfRings):
    """How the rings move while their electrodes hold a bias."""

    MEASURES: ClassVar[tuple[str, ...]] = ("drift",)
    drift_s: float = parameters.number("Drift time", 1800.0, 10.0, 1e6, "s", "About the relaxation time, or longer.")


class Characterize(MeasureLoss, MeasureTemperature, MeasureDrift):
    """Every measurement for every ring, or those that are named."""

    MEASURES = MEASUREMENTS
    only: str = parameters.file("Only", about=f"Any of {', '.join(MEASUREMENTS)}, with commas. Empty for all.")
    skip: str = parameters.file("Skip", about="Measurements to leave out, with commas.")

    def chosen(self) -> tuple[str, ...]:
        only, skip = _names(self.only) or MEASUREMENTS, _names(self.skip)
        if not (chosen := tuple(name for name in MEASUREMENTS if name in only and name not in skip)):
            raise InputError("every measurement is left out. Skip fewer.")
        return chosen


def _names(text: str) -> list[str]:
    names = text.lower().replace(",", " ").split()
    for name in names:
        if name not in MEASUREMENTS:
            raise InputError(f"there is no measurement '{name}'. {suggestion(name, MEASUREMENTS)}")
    return names


def _measuring_channels(chip: ChipConfig) -> tuple[int, ...]:
    """Each cascade's own channel. A shared cascade is measured at the order nearest to its nominal resonance."""
    if not chip.topology.shares_cascade:
        return tuple(range(len(chip.channels)))
    return (int(np.argmin([abs((c.resonance_nm or chip.resonance_nm) - chip.resonance_nm) for c in chip.channels])),)


def _setup(session: Session, chosen: tuple[str, ...]) -> Setup:
    chip, channels = session.chip, _measuring_channels(session.chip)
    span = scan_span_v(session)
    as_given = {"topology", "fsr_nm", "q_loaded", "tuning_pm_per_v", "heater_ohm", "temperature_c", "meter_floor_w"}
    return Setup(
        measurements=chosen,
        columns=tuple(map(tuple, chip.columns)),
        channels=channels,
        nominal_nm=tuple(chip.channels[channel].resonance_nm or chip.resonance_nm for channel in channels),
        neighbours=tuple(tuple(chip.neighbours(ring)) for ring in range(len(chip.rings))),
        monitors=chip.rings[0].monitor is not None,
        highest_dbm=session.bench.light.power_span_dbm.high,
        electrode_span_v=span.high - span.low,
        **chip.model_dump(include=as_given),
    )


def _summarise(session: Session, found: Characterization) -> None:
    for ring in range(found.setup.rings if found.rings else 0):
        values = {column: found.rings[key].value[ring] for column, key in _ROW.items() if key in found.rings}
        session.row({"Ring": ring + 1, **values})
    session.record(**found.as_dict())
