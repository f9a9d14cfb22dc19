"""The calibration procedures: each step alone, and the whole chain."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.parts import require_parts
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError
from aeflab.model.design import Family
from aeflab.model.mapping import check_logits
from aeflab.records.calibration import FILE_NAME, Calibration, Objective
from aeflab.records.logits import read_logits
from aeflab.records.rows import save_rows
from aeflab.records.runs import LOGITS, Run
from aeflab_procedures.alignment.align import align, require_probe
from aeflab_procedures.calibration.bias_and_gain import calibrate_ab
from aeflab_procedures.calibration.budget import require_passed
from aeflab_procedures.calibration.chain import scale_and_verify
from aeflab_procedures.calibration.design import Request, nominal_design
from aeflab_procedures.calibration.restore import realigned, steer_back
from aeflab_procedures.calibration.results import CalibrationResult, result_of
from aeflab_procedures.calibration.scale import as_trimmed, calibrate_c
from aeflab_procedures.calibration.verification import verify
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import BenchProcedure, CalibratedProcedure
from aeflab_procedures.framework.session import TIME, Session
from aeflab_procedures.measurement.electrode_scans import locate_rings
from aeflab_procedures.measurement.operating_point import apply_operating_point

_ALIGN_COLUMNS = [TIME, "Ring", "Heater (V)", "Move (pm)"]
_DRIVE_COLUMNS = ["Bias (V)", "Gain (V)"]
_TRANSFER_COLUMNS = ["Channel", "Control", "Transmission", "Error"]
_STILL_ALIGNED = 0.5  # half-widths from the probe, where a ring passes 80%
_MOST_ROWS = 4096  # more do not change a percentile


@parameters.keywords
class _ChoosesProbe:
    probe_nm: parameters.Number = parameters.number("Probe wavelength", 0.0, 0.0, 1e4, "nm", "0 lets alignment choose.")


@parameters.keywords
class _HasRows:
    logits: parameters.FileOr[ArrayLike] = parameters.file(
        "Logits", about="Rows for the objective softmax, in a .npy, .npz or CSV file. By default aeflab's own."
    )


@parameters.keywords
class _ChoosesDesign(_HasRows):
    objective: parameters.Choice[Objective] = parameters.choice(
        "Objective", ["exp", "softmax"], "exp makes the relative error small, and softmax the error of rows."
    )
    family: parameters.Choice[str] = parameters.choice(
        "Family",
        ["auto", "per-ring", "common-slope", "identical"],
        "auto is per-ring, or identical where the channels share one cascade.",
    )
    range_l: parameters.Number = parameters.number(
        "Logit range L", 0.0, 0.0, 40.0, about="0 is 8 for the objective exp, and is chosen for softmax."
    )


@parameters.keywords
class _HasTolerance:
    tolerance: parameters.Number = parameters.fraction(
        "Tolerance",
        0.0,
        0.0,
        100.0,
        about="The largest max relative error that passes, or p95 row error for the objective softmax. "
        "0 sets it from the design and the bench.",
    )


@parameters.keywords
class Align(_ChoosesProbe, BenchProcedure):
    """Find which resonance is which ring, and heat them all onto the probe wavelength.

    ``Outcome.calibration`` is then at the step ``aligned``, and ``Outcome.values`` is a ``CalibrationResult``.

    Parameters
    ----------
    probe_nm : float
        The wavelength to align to. 0 chooses one that leaves every heater room.
    bench_file, out : str or Path
        Only for a stock pymeasure window: the bench, and where run folders go.

    Raises
    ------
    ChipError
        If there is no light, or a ring cannot be found or reached. The message says what showed that.
    """

    TITLE = "Align the rings"
    Result = CalibrationResult
    DATA_COLUMNS: ClassVar = _ALIGN_COLUMNS

    def prepare(self, config: BenchConfig) -> None:
        require_parts(config, "alignment", "electrodes", "heaters")
        require_probe(config.chip, self.probe_nm or None)

    def measure(self, session: Session) -> None:
        _report(session, align(session, self.probe_nm or None))


@parameters.keywords
class CalibrateAB(_ChoosesDesign, CalibratedProcedure):
    """Measure each ring, and set its bias and gain to the design's a and b.

    ``Outcome.calibration`` is then at the step ``driven``, and ``Outcome.values`` is a ``CalibrationResult``.

    Parameters
    ----------
    calibration : Calibration, str or Path
        The result of ``Align``. Without one, or if its rings have moved, the rings are aligned first.
    objective, family, range_l, logits
        As for ``Calibrate``.
    bench_file, out : str or Path
        Only for a stock pymeasure window: the bench, and where run folders go.

    Raises
    ------
    DesignError
        If the meter could not read the weakest level.
    ChipError
        If a ring cannot be put in its place.
    """

    TITLE = "Set each ring's bias and gain"
    Result = CalibrationResult
    DATA_COLUMNS: ClassVar = [*_ALIGN_COLUMNS, *_DRIVE_COLUMNS]

    def prepare(self, config: BenchConfig) -> None:
        self._start = self.load_for(config) if self.calibration else None
        self._request = _request(self, config)

    def measure(self, session: Session) -> None:
        with session.part(0.0, 0.4):
            aligned = _aligned(session, self._start, None)
        with session.part(0.4, 1.0):
            _report(session, calibrate_ab(session, aligned, self._request))


@parameters.keywords
class CalibrateC(CalibratedProcedure):
    """Measure the scale C of a drive: from one reading at I = L as the paper does, and the minimax C from a scan.

    ``Outcome.calibration`` is then at the step ``scaled``, and ``Outcome.values`` is a ``CalibrationResult``.

    Parameters
    ----------
    calibration : Calibration, str or Path
        The result of ``CalibrateAB``. A chip that was trimmed at the foundry needs none.
    bench_file, out : str or Path
        Only for a stock pymeasure window: the bench, and where run folders go.

    Raises
    ------
    ChipError
        If no light comes out.
    """

    TITLE = "Measure the scale C"
    Result = CalibrationResult
    DATA_COLUMNS: ClassVar = [TIME, *_TRANSFER_COLUMNS]

    def prepare(self, config: BenchConfig) -> None:
        require_parts(config, "the C calibration", "electrodes")
        self._start = self.load_for(config) if self.calibration or config.chip.trimmed is None else None
        if self._start is not None:
            self._start.require("driven")

    def measure(self, session: Session) -> None:
        driven = self._start or as_trimmed(session)
        apply_operating_point(session, driven)
        _report(session, calibrate_c(session, driven))


@parameters.keywords
class Verify(_HasTolerance, _HasRows, CalibratedProcedure):
    """Measure a calibration's error as softmax will meet it, at control levels that no fit used. It changes no drive.

    ``Outcome.calibration`` is then at the step ``verified``, and ``Outcome.values`` is a ``CalibrationResult``.

    Parameters
    ----------
    calibration : Calibration, str or Path
        The result of ``CalibrateC`` or ``Calibrate``.
    tolerance, logits
        As for ``Calibrate``. By default a calibration that was verified before keeps its tolerance.
    bench_file, out : str or Path
        Only for a stock pymeasure window: the bench, and where run folders go.

    Raises
    ------
    ToleranceError
        If the error is above the tolerance.
    """

    TITLE = "Verify a calibration"
    Result = CalibrationResult
    DATA_COLUMNS: ClassVar = [TIME, *_TRANSFER_COLUMNS]

    def prepare(self, config: BenchConfig) -> None:
        require_parts(config, "Verify", "electrodes")
        self._start = self.load_for(config)
        self._start.require("scaled")
        self._rows = _rows(self, self._start.objective)

    def measure(self, session: Session) -> None:
        with session.part(0.0, 0.3):
            apply_operating_point(session, self._start)
        earlier = self._start.quality.tolerance if self._start.quality else None
        with session.part(0.3, 1.0):
            verified = session.checkpoint(verify(session, self._start, self.tolerance or earlier, self._rows)[0])
        _report(session, verified)
        require_passed(verified)


@parameters.keywords
class Calibrate(_ChoosesProbe, _ChoosesDesign, _HasTolerance, CalibratedProcedure):
    """Make the chip's output follow ``exp(I - L)``: align the rings, set a, b and C, and verify.

    It needs only the wiring and the limits, and measures whatever else it depends on. ``Outcome.calibration`` is the
    calibration, and ``Outcome.values`` is a ``CalibrationResult``.

    Parameters
    ----------
    objective : {"exp", "softmax"}
        ``exp`` makes the relative error small at every level. ``softmax`` makes the error of rows small, which allows
        a longer range.
    family : {"auto", "per-ring", "common-slope", "identical"}
        What the rings may differ in. ``auto`` is ``per-ring``, or ``identical`` on a shared cascade.
    range_l : float
        L, the range of logits below a row's maximum. 0 is 8 for ``exp``, and is chosen for ``softmax``.
    logits : array_like, str or Path
        The rows that ``softmax`` designs for and is verified on. By default those that come with aeflab.
    tolerance : float
        The largest error that passes, as a fraction: the max relative error, or the p95 row error for ``softmax``.
        0 asks only that the chip does what its design and its bench allow.
    probe_nm : float
        The wavelength to work at. 0 chooses one that leaves every heater room.
    calibration : Calibration, str or Path
        An unfinished calibration, or the run folder of ``Align`` or ``Characterize``, to go on from.
    bench_file, out : str or Path
        Only for a stock pymeasure window: the bench, and where run folders go.

    Raises
    ------
    ChipError
        If there is no light, or a ring cannot be found, reached or held.
    DesignError
        If the meter could not read the weakest level.
    ToleranceError
        If the error is above the tolerance. The message names its largest causes.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from aeflab_procedures import run
    >>> with TemporaryDirectory() as folder:
    ...     result = run(Calibrate(range_l=3), "sim:high-q,rings=2", out=folder).values
    >>> result.passed, result.max_rel_error < 0.02
    (True, True)
    """

    TITLE = "Calibrate the chip"
    Result = CalibrationResult
    DATA_COLUMNS: ClassVar = [*_ALIGN_COLUMNS, *_DRIVE_COLUMNS, *_TRANSFER_COLUMNS]

    @classmethod
    def settings_to_resume(cls, stopped: Run) -> dict[str, Any]:
        files = {"calibration": FILE_NAME, "logits": LOGITS}
        return {key: stopped.path / name for key, name in files.items() if (stopped.path / name).is_file()}

    def prepare(self, config: BenchConfig) -> None:
        self._start = start = self.load_for(config) if self.calibration else None
        self._request = request = _request(self, config)
        require_probe(config.chip, self.probe_nm or None)
        if start is not None and start.reached("driven"):
            range_l = request.range_l or (start.top if request.objective == "softmax" else 8.0)
            if (start.family, start.top, start.objective) != (request.family, range_l, request.objective):
                raise InputError(
                    f"the calibration to go on from is {start.family} with a range of {start.top:g} for "
                    f"{start.objective}, not {request.family} with {range_l:g} for {request.objective}. "
                    "Ask for the same, or calibrate afresh."
                )

    def measure(self, session: Session) -> None:
        rows, start = self._request.logits, self._start
        if rows is not None and session.run is not None:
            save_rows(session.run.path / LOGITS, rows)
        if start is not None and start.reached("driven"):
            with session.part(0.0, 0.8):
                apply_operating_point(session, start)
                driven = steer_back(session, start) or realigned(session, start)
        else:
            with session.part(0.0, 0.4):
                aligned = _aligned(session, start, self.probe_nm or None)
            with session.part(0.4, 0.85):
                driven = calibrate_ab(session, aligned, self._request)
        with session.part(0.85, 1.0):
            calibration = scale_and_verify(session, driven, self.tolerance or None, rows)
        _report(session, calibration)
        require_passed(calibration)


def _rows(procedure: "Verify | CalibrateAB | Calibrate", objective: Objective) -> FloatArray | None:
    if not procedure.logits:
        return None
    if objective != "softmax":
        raise InputError("logits are only used by the objective softmax. Choose that objective, or leave them out.")
    given = procedure.given("logits")
    rows = check_logits(read_logits(Path(procedure.logits)) if given is None else given)
    return (
        rows if len(rows) <= _MOST_ROWS else rows[np.random.default_rng(0).choice(len(rows), _MOST_ROWS, replace=False)]
    )


def _request(procedure: "CalibrateAB | Calibrate", config: BenchConfig) -> Request:
    """What was asked for. It is refused here if the bench file already shows that it cannot be had."""
    require_parts(config, "calibration", "electrodes", "heaters")
    families: dict[str, Family] = {"identical": "identical", "common-slope": "common-slope", "per-ring": "per-ring"}
    family = families.get(procedure.family, "identical" if config.chip.topology.shares_cascade else "per-ring")
    if 0 < procedure.range_l < 0.01:
        raise InputError(f"Logit range L: should be a number from 0.01 to 40, not {procedure.range_l}.")
    request = Request(family, procedure.range_l or None, procedure.objective, _rows(procedure, procedure.objective))
    if (
        family == "identical" or config.chip.topology.shares_cascade
    ):  # the other families can give up some error for light
        nominal_design(config, request)
    return request


def _aligned(session: Session, earlier: Calibration | None, probe_nm: float | None) -> Calibration:
    """An earlier alignment if its rings are still on the probe, else a new one."""
    if earlier is not None and earlier.step == "aligned" and earlier.has_lines:
        apply_operating_point(session, earlier)
        moved = locate_rings(session.bench, earlier).moved_v * [line.half_widths_per_v for line in earlier.lines]
        if (np.abs(moved) < _STILL_ALIGNED).all():
            return session.checkpoint(earlier)
    return align(session, probe_nm, for_drive=True)


def _report(session: Session, calibration: Calibration) -> None:
    session.record(result_of(calibration, session.chip))
