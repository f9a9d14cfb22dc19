"""The calibration procedures: each step alone, and the whole chain."""

from typing import ClassVar

from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import ChipError, InputError
from aeflab.model.design import Family
from aeflab.records.calibration import Calibration
from aeflab_procedures.alignment.align import align, require_probe
from aeflab_procedures.calibration import chain as calibrating
from aeflab_procedures.calibration.bias_and_gain import nominal_design
from aeflab_procedures.calibration.restore import find_again
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import BenchProcedure, CalibratedProcedure
from aeflab_procedures.framework.session import TIME, Session
from aeflab_procedures.measurement.transfer import take_position

_ALIGN_COLUMNS = [TIME, "Ring", "Heater (V)", "Move (pm)"]
_DRIVE_COLUMNS = ["Bias (V)", "Gain (V)"]
_TRANSFER_COLUMNS = ["Channel", "Control", "Transmission", "Error"]
_POOR_ERROR = 0.12  # worse than the five identical rings of the paper


class _ChoosesProbe:
    probe_nm: float = parameters.number("Probe wavelength", 0.0, 0.0, 1e4, "nm", "0 lets alignment choose.")


class _ChoosesDesign:
    family: str = parameters.choice(
        "Family",
        ["auto", "per-ring", "common-slope", "identical"],
        "auto is per-ring, or identical where the channels share one cascade.",
    )
    range_l: float = parameters.number("Logit range L", 8.0, 0.01, 40.0)

    def family_for(self, config: BenchConfig) -> Family:
        families: dict[str, Family] = {"identical": "identical", "common-slope": "common-slope", "per-ring": "per-ring"}
        return families.get(self.family, "identical" if config.chip.topology == "shared" else "per-ring")


class _HasTolerance:
    tolerance: float = parameters.number(
        "Tolerance", 0.0, 0.0, 100.0, about="The largest max relative error that passes. 0 sets it from the design."
    )


class Align(_ChoosesProbe, BenchProcedure):
    """Heat every ring onto the probe wavelength."""

    DATA_COLUMNS: ClassVar = _ALIGN_COLUMNS

    def prepare(self, config: BenchConfig) -> None:
        require_probe(config.chip, self.probe_nm or None)

    def measure(self, session: Session) -> None:
        _summarise(session, align(session, self.probe_nm or None))


class CalibrateAB(_ChoosesDesign, CalibratedProcedure):
    """From an alignment, fit each ring's line and set its bias and gain to the design's a and b."""

    DATA_COLUMNS: ClassVar = [*_ALIGN_COLUMNS, *_DRIVE_COLUMNS]

    def prepare(self, config: BenchConfig) -> None:
        self._start = self.load_for(config) if self.calibration else None
        nominal_design(config, self.family_for(config), self.range_l)

    def measure(self, session: Session) -> None:
        with session.part(0.0, 0.4):
            aligned = _aligned(session, self._start, None)
        with session.part(0.4, 1.0):
            family = self.family_for(session.bench.config)
            _summarise(session, calibrating.calibrate_ab(session, aligned, family, self.range_l))


class CalibrateC(CalibratedProcedure):
    """Measure the scale C of a drive. A chip that was trimmed at the foundry needs no earlier step."""

    DATA_COLUMNS: ClassVar = [TIME, *_TRANSFER_COLUMNS]

    def prepare(self, config: BenchConfig) -> None:
        self._start = self.load_for(config) if self.calibration or config.chip.trimmed is None else None
        if self._start is not None:
            self._start.require("driven")

    def measure(self, session: Session) -> None:
        driven = self._start or calibrating.as_trimmed(session)
        take_position(session, driven)
        _summarise(session, calibrating.calibrate_c(session, driven))


class Verify(_HasTolerance, CalibratedProcedure):
    """Measure a calibration's error at control levels that no fit used. It changes nothing."""

    DATA_COLUMNS: ClassVar = [TIME, *_TRANSFER_COLUMNS]

    def prepare(self, config: BenchConfig) -> None:
        self._start = self.load_for(config)
        self._start.require("scaled")

    def measure(self, session: Session) -> None:
        take_position(session, self._start)
        earlier = self._start.quality.tolerance if self._start.quality else None
        verified = calibrating.verify(session, self._start, self.tolerance or earlier)
        _summarise(session, verified)
        calibrating.require_passed(verified)


class Calibrate(_ChoosesProbe, _ChoosesDesign, _HasTolerance, CalibratedProcedure):
    """The whole chain: align, a/b, C and verify. Given a calibration, it checks the chip and goes on from there."""

    DATA_COLUMNS: ClassVar = [*_ALIGN_COLUMNS, *_DRIVE_COLUMNS, *_TRANSFER_COLUMNS]

    def prepare(self, config: BenchConfig) -> None:
        require_probe(config.chip, self.probe_nm or None)
        self._start = start = self.load_for(config) if self.calibration else None
        family = self.family_for(config)
        if start is not None and start.reached("driven") and (start.family, start.range_l) != (family, self.range_l):
            raise InputError(
                f"the calibration to go on from is {start.family} with a range of {start.top:g}, not {family} with "
                f"{self.range_l:g}. Ask for the same, or calibrate afresh."
            )
        nominal_design(config, family, self.range_l)

    def measure(self, session: Session) -> None:
        if self._start is not None and self._start.reached("driven"):
            with session.part(0.0, 0.8):
                take_position(session, self._start)
                driven = find_again(session, self._start)
        else:
            with session.part(0.0, 0.4):
                aligned = _aligned(session, self._start, self.probe_nm or None)
            with session.part(0.4, 0.8):
                driven = calibrating.calibrate_ab(session, aligned, self.family_for(session.bench.config), self.range_l)
        with session.part(0.8, 1.0):
            calibration = calibrating.scale_and_verify(session, driven, self.tolerance or None)
        _summarise(session, calibration)
        calibrating.require_passed(calibration)


def _aligned(session: Session, earlier: Calibration | None, probe_nm: float | None) -> Calibration:
    """An earlier alignment if the rings are still on its probe, else a new one."""
    if earlier is not None and earlier.step == "aligned":
        take_position(session, earlier)
        try:
            calibrating.require_aligned(session, earlier)
        except ChipError:
            return align(session, probe_nm)
        return session.checkpoint(earlier)
    return align(session, probe_nm)


def _summarise(session: Session, calibration: Calibration) -> None:
    result = calibration.model_dump(mode="json", include={"family", "range_l", "design_error", "rings", "channels"})
    if (quality := calibration.quality) is not None:
        result.update(quality.model_dump(), passed=quality.passed)
        if quality.passed and quality.max_rel_error > _POOR_ERROR:
            result["notes"] = [
                f"An error of {quality.max_rel_error:.0%} is a poor exponential, though it is within the tolerance. "
                "Use more rings or a shorter range; 'aeflab design --max-error' says how many."
            ]
    session.record(**result)
