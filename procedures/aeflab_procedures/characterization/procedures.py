"""The characterisation procedures: each measurement alone, and all of them."""

from pathlib import Path
from typing import Any, ClassVar

from aeflab.analysis.characterization import Characterization, analyse_run
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, LimitError
from aeflab.files.documents import suggestion
from aeflab.records.runs import Run, open_run
from aeflab_procedures.alignment.align import require_probe
from aeflab_procedures.characterization.plan import MEASUREMENTS, Campaign, Request, measuring_channels, missing_for
from aeflab_procedures.characterization.reference import Reference, load_reference
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import BenchProcedure
from aeflab_procedures.framework.session import TIME, Session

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
    MEASURES: ClassVar[tuple[str, ...]] = ()
    DATA_COLUMNS: ClassVar = [TIME, "Ring", *_ROW, "Heater (V)", "Move (pm)"]

    def chosen(self) -> tuple[str, ...]:
        return self.MEASURES

    def _setting(self, name: str, otherwise: Any = None) -> Any:
        """A parameter that only some of the procedures have."""
        return getattr(self, name, None) or otherwise

    def prepare(self, config: BenchConfig) -> None:
        missing = {name: missing_for(config, name) for name in self.chosen()}
        allowed = tuple(name for name, parts in missing.items() if not parts)
        skipped = _reasons(missing)
        if not allowed:
            raise InputError(f"{' '.join(skipped)} Nothing has moved. If the bench has that, add it to the bench file.")
        earlier = open_run(self._setting("earlier_run")) if self._setting("earlier_run") else None
        if earlier is not None and earlier.summary.get("chip") != config.chip.name:
            raise InputError(f"{earlier.path}: this run is of another chip. Use the bench that it was made on.")
        has_loss = earlier is not None and "loss" in earlier.result.get("done", ())
        self._request = Request(
            measurements=allowed,
            skipped=skipped,
            probe_nm=self._setting("probe_nm"),
            rounds=self._setting("rounds", 0),
            temperature_step_k=self._setting("temperature_step_k", 0.0),
            drift_s=self._setting("drift_s", 0.0),
            reference=None if has_loss else self._load_reference(config),
            earlier=earlier,
        )
        require_probe(config.chip, self._request.probe_nm)
        if "temperature" in allowed:
            _require_temperatures(config, self._request.temperature_step_k)

    def _load_reference(self, config: BenchConfig) -> Reference | None:
        path, column, power_dbm = (self._setting(key) for key in ("reference", "reference_column", "reference_dbm"))
        if not path:
            if column or power_dbm:
                raise InputError(
                    "a reference's trace or power was given, but no reference sweep. Name its file or run."
                )
            return None
        input_dbm = power_dbm and float(
            parameters.number("Reference power", 0.0, -100.0, 50.0, "dBm").convert(power_dbm)
        )
        reference, chip = load_reference(Path(path), column, input_dbm, config.limits.laser_max_dbm), config.chip
        for wired in (chip.channels[channel] for channel in measuring_channels(chip)):
            reference.require(wired.probe_nm or self._setting("probe_nm") or wired.resonance_nm or chip.resonance_nm)
        return reference

    def measure(self, session: Session) -> None:
        Campaign(session, self._request).make()
        if session.run is not None:
            _summarise(session, analyse_run(session.run))


@parameters.keywords
class _OfRings(_Measurement):
    probe_nm: parameters.Number = parameters.number("Probe wavelength", 0.0, 0.0, 1e4, "nm", "0 lets alignment choose.")
    rounds: parameters.Count = parameters.count("Rounds", 4, 2, 100, "Repeats, whose scatter gives the intervals.")
    earlier_run: parameters.File = parameters.file(
        "Stopped run", about="Its finished measurements are kept, and not made again."
    )

    @classmethod
    def settings_to_resume(cls, stopped: Run) -> dict[str, Any]:
        return {"earlier_run": stopped.path}


@parameters.keywords
class MeasureMeters(_Measurement):
    """Measure the dark level and the noise of every port's meter, in watts. The light stays off.

    The result has them under ``ports``. ``Characterize`` says more of the results and errors of all these procedures.
    """

    TITLE = "Measure the meters in the dark"
    MEASURES = ("meters",)


@parameters.keywords
class MeasureElectrodes(_OfRings):
    """Measure each ring's loaded Q, and its electrode's pm/V, b_V, curvature, hysteresis and fast relaxation.

    Examples
    --------
    >>> from aeflab_procedures import run
    >>> ring = run(MeasureElectrodes(rounds=2), "sim:high-q,rings=1,tuning_sigma=0").result["rings"][0]
    >>> round(ring["tuning_pm_per_v"], 1)
    9.1
    """

    TITLE = "Measure Q and the electrodes"
    MEASURES: ClassVar[tuple[str, ...]] = ("electrodes",)


@parameters.keywords
class MeasureLoss(_OfRings):
    """Measure the insertion loss in dB with every ring on resonance, against a reference or else the input power."""

    TITLE = "Measure the insertion loss"
    MEASURES: ClassVar[tuple[str, ...]] = ("loss",)
    reference: parameters.File = parameters.file(
        "Reference sweep", about="A saved sweep or a run, as of a straight waveguide."
    )
    reference_column: parameters.Count = parameters.count(
        "Reference trace", 0, 0, 5000, "From 1. 0 takes the brightest."
    )
    reference_dbm: parameters.Setting[str, str | float] = parameters.text(
        "Reference power", about="The dBm that went in, if the file does not say."
    )


@parameters.keywords
class MeasureSpectrum(_OfRings):
    """Measure the spectrum, each ring's FSR, and with monitors its D_max, Q_i, Q_ext and the loss of its stage."""

    TITLE = "Measure the FSR and the coupling"
    MEASURES = ("spectrum",)


@parameters.keywords
class MeasureHeaters(_OfRings):
    """Measure each heater's current and nm/W, the crosstalk, the slow tail, and where each ring resonates when cold."""

    TITLE = "Measure the heaters"
    MEASURES = ("heaters",)


@parameters.keywords
class MeasurePower(_OfRings):
    """Measure each ring's shift with the optical power, in pm for each mW in the input fibre."""

    TITLE = "Measure the shift with optical power"
    MEASURES = ("power",)


@parameters.keywords
class MeasureTemperature(_OfRings):
    """Measure each ring's shift with the stage's temperature, in pm/K."""

    TITLE = "Measure the shift with temperature"
    MEASURES: ClassVar[tuple[str, ...]] = ("temperature",)
    temperature_step_k: parameters.Number = parameters.number("Temperature step", 2.0, 0.1, 50.0, "K", "Each way.")


@parameters.keywords
class MeasureDrift(_OfRings):
    """Measure how the rings move while their electrodes hold a bias, from seconds to ``drift_s``."""

    TITLE = "Measure the drift under bias"
    MEASURES: ClassVar[tuple[str, ...]] = ("drift",)
    drift_s: parameters.Number = parameters.number(
        "Drift time", 1800.0, 10.0, 1e6, "s", "About the relaxation time, or longer."
    )


@parameters.keywords
class Characterize(MeasureLoss, MeasureTemperature, MeasureDrift):
    """Make every measurement that the bench allows, or those that are named. A laser and one detector are enough.

    The result has ``rings``, ``cascades``, ``ports`` and the values of the whole chip, each with a ``_ci95``, the
    half-width of its 95% interval. Its ``notes`` say what was left out, and why. ``analyse_run`` gives the same as
    arrays. The run's folder keeps the alignment, so that ``Calibrate(calibration=folder)`` need not search for the
    rings. A run that was stopped can be resumed.

    Raises
    ------
    InputError
        If the bench allows none of the measurements, or a setting is outside its limits. Nothing has moved then.
    ChipError
        If there is no light, or the rings cannot be aligned.

    Examples
    --------
    >>> from aeflab_procedures import run
    >>> outcome = run(Characterize(), "sim:high-q,rack=scope")  # a passive ring, a laser and a photodiode
    >>> round(outcome.result["rings"][0]["fsr_nm"], 2)
    8.29
    """

    TITLE = "Characterise the chip"
    MEASURES = MEASUREMENTS
    only: parameters.Text = parameters.text(
        "Only", about=f"Any of {', '.join(MEASUREMENTS)}, with commas. Empty for all."
    )
    skip: parameters.Text = parameters.text("Skip", about="Measurements to leave out, with commas.")

    def chosen(self) -> tuple[str, ...]:
        only, skip = _names(self.only) or MEASUREMENTS, _names(self.skip)
        if not (chosen := tuple(name for name in MEASUREMENTS if name in only and name not in skip)):
            raise InputError("every measurement is left out. Skip fewer.")
        return chosen


def _reasons(missing: dict[str, list[str]]) -> tuple[str, ...]:
    """One sentence for each set of measurements that lack the same parts."""
    by_lack: dict[str, list[str]] = {}
    for name, parts in missing.items():
        if parts:
            by_lack.setdefault(" and ".join(parts), []).append(name)
    return tuple(f"Not measured, since the bench lacks {lack}: {', '.join(names)}." for lack, names in by_lack.items())


def _require_temperatures(config: BenchConfig, step_k: float) -> None:
    limits, low_c, high_c = config.limits, config.chip.temperature_c - step_k, config.chip.temperature_c + step_k
    if low_c < limits.temperature_min_c or high_c > limits.temperature_max_c:
        raise LimitError(
            f"the stage would go from {low_c:g} to {high_c:g} C, outside the limits of {limits.temperature_min_c:g} to "
            f"{limits.temperature_max_c:g} C. Give a smaller temperature step, or leave that measurement out."
        )


def _names(text: str) -> list[str]:
    names = text.lower().replace(",", " ").split()
    for name in names:
        if name not in MEASUREMENTS:
            raise InputError(f"there is no measurement '{name}'. {suggestion(name, MEASUREMENTS)}")
    return names


def _summarise(session: Session, found: Characterization) -> None:
    for ring in range(found.setup.rings if found.rings else 0):
        values = {column: found.rings[key].value[ring] for column, key in _ROW.items() if key in found.rings}
        session.row({"Ring": ring + 1, **values})
    session.record(**found.as_dict())
