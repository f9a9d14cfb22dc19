"""The loop study: the bench's own lag and delay, gains that suit them, and a step response."""

import math
from dataclasses import astuple, dataclass
from typing import ClassVar

import numpy as np

from aeflab.analysis.feedback_loop import Response, Timing, judge_response
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError, ToleranceError
from aeflab.model.loop import DURATION, HEAVIEST_LOAD, LOAD_STEPS
from aeflab.model.margins import check_gains, loop_margins
from aeflab_procedures.diagnostics import step_response
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import CalibratedProcedure
from aeflab_procedures.framework.session import TIME, Session

_PATIENCE = 3.0  # durations that a loop which is only slow may take
_LOOK_AGAIN = 2.0  # tau between looks at such a loop
_MOST_UPDATES = 200  # in one tau; a slower actuator is updated less often
_PROPOSED = -1.0


@dataclass(frozen=True)
class Suggestion:
    """``kp`` and ``ki`` suit the paper's continuous loop only. Softmax takes ``settle_s``, and keeps its own gains."""

    kp: float
    ki: float
    settle_s: float


@dataclass(frozen=True)
class LoopTiming:
    """The actuator as it was measured, and the gains that were used. ``docs/loop.md`` explains each field."""

    ports: list[str]
    load_by: str
    misfit: float
    lag_s: float
    delay_s: float
    period_s: float
    loop_delay_s: float
    tau_s: float
    suggested: Suggestion
    kp: float
    ki: float
    delay: float
    gain_margin: float


@dataclass(frozen=True)
class LoopStudyResult(LoopTiming, Response):
    """The timing, and how the loop then answered the steps of its load."""

    bench_seconds: float = 0.0
    total_bench_seconds: float = 0.0


@parameters.keywords
class LoopStudy(CalibratedProcedure):
    """Time the power actuator, and run the paper's PI loop through the paper's steps of the load G.

    Of what it finds, softmax needs only ``suggested.settle_s``. Softmax's gains count for each pass, and are not these.

    Parameters
    ----------
    kp, ki
        The proportional gain, and the integral gain in 1/tau. By default those that suit the measured delay.
    duration
        Of the step response, in tau. The last step is at 9.
    longest_s
        How long the light may take to follow a step of the power, in seconds.
    calibration
        Measure through the calibrated chip, whose electrodes then make the steps. By default the loop reads the
        brightest port, so the chip need not be aligned.

    Raises
    ------
    ChipError
        There is too little light, it is unsteady, or it does not follow the power.
    ToleranceError
        The loop oscillates, saturates or does not settle. The run folder has the whole result.
    """

    TITLE = "Time the power loop"
    Result = LoopStudyResult

    kp: parameters.Number = parameters.number("Kp", _PROPOSED, _PROPOSED, 1000.0, about="-1 takes the proposed gain.")
    ki: parameters.Number = parameters.number(
        "Ki", _PROPOSED, _PROPOSED, 1000.0, about="In 1/tau. -1 takes the proposed gain."
    )
    duration: parameters.Number = parameters.number(
        "Duration", DURATION, DURATION, 1000.0, about="In tau. The last step is at 9."
    )
    longest_s: parameters.Number = parameters.number(
        "Longest wait", 60.0, 0.1, 3600.0, "s", "For the light to follow a step."
    )

    DATA_COLUMNS: ClassVar = [TIME, "Time over tau", "Sum", "Load", "Drive", "Saturated"]

    def prepare(self, config: BenchConfig) -> None:
        if (self.kp == _PROPOSED) != (self.ki == _PROPOSED):
            raise InputError("only one gain was given. Give both Kp and Ki, or neither for the proposed ones.")
        if self.kp != _PROPOSED:
            check_gains(self.kp, self.ki, 0.0)
        self._start = self.load_for(config) if self.calibration else None
        if self._start is not None:
            self._start.require("driven")

    def measure(self, session: Session) -> None:
        with session.part(0.0, 0.1):
            plant = step_response.Plant(session, self._start)
        with session.part(0.1, 0.5):
            timing, misfit = step_response.measure_timing(session, plant, self.longest_s)
        gains = timing.gains if self.kp == _PROPOSED else (self.kp, self.ki)
        session.record(_described(plant, timing, misfit, gains))
        with session.part(0.5, 1.0):
            response = self._respond(session, plant, timing, gains)
        session.bench.check()
        session.record(response)
        if response.settling_time is None or response.verdict == "saturated":
            raise ToleranceError(_complaint(response, timing))

    def _respond(
        self, session: Session, plant: step_response.Plant, timing: Timing, gains: tuple[float, float]
    ) -> Response:
        reference_w, noise = step_response.measure_reference(session, plant, timing)
        rows: list[tuple[float, ...]] = []
        end, pause_s = self.duration, timing.tau_s / _MOST_UPDATES - timing.period_s
        try:
            for update in step_response.updates(session, plant, gains, timing.tau_s, reference_w):
                rows.append(astuple(update))
                session.row(dict(zip(self.DATA_COLUMNS[1:], rows[-1], strict=True)))
                session.progress(update.time / self.duration, "recording the step response")
                if update.time >= end and update.load == LOAD_STEPS[-1][1]:
                    time, total, load, _, clipped = np.array(rows).T
                    response = judge_response(time, total, load, clipped, noise)
                    decided = response.settling_time is not None or response.verdict in ("unstable", "saturated")
                    end += _LOOK_AGAIN
                    if decided or end > _PATIENCE * self.duration:
                        break
                session.bench.wait(pause_s)
        finally:
            time, total, load, drive, _ = np.array(rows).reshape(-1, 5).T
            session.trace("response", time=time, sum=total, load=load, drive=drive)
        return response


def _described(plant: step_response.Plant, timing: Timing, misfit: float, gains: tuple[float, float]) -> LoopTiming:
    # The margins are those of the paper's model, whose unit of time is the lag.
    lag_s, margin = timing.lag_s, math.nan
    if lag_s >= max(timing.period_s, timing.loop_delay_s / 10):
        ki = max(gains[1] * lag_s / timing.tau_s, 1e-6)
        margin = loop_margins(gains[0], ki, timing.loop_delay_s / lag_s).gain_margin
    return LoopTiming(
        ports=plant.ports,
        load_by=plant.load_by,
        misfit=misfit,
        lag_s=timing.lag_s,
        delay_s=timing.delay_s,
        period_s=timing.period_s,
        loop_delay_s=timing.loop_delay_s,
        tau_s=timing.tau_s,
        suggested=Suggestion(*timing.gains, timing.settle_s),
        kp=gains[0],
        ki=gains[1],
        delay=timing.loop_delay_s / timing.tau_s,
        gain_margin=margin,
    )


def _complaint(response: Response, timing: Timing) -> str:
    advice = "Use the proposed gains, Kp {:.3g} and Ki {:.3g}".format(*timing.gains)
    if response.verdict == "saturated":
        return (
            f"the loop saturates: the input power stays at its limit while the sum is off S_ref. G runs from "
            f"{LOAD_STEPS[-1][1]:g} to {HEAVIEST_LOAD:g}; use an attenuator, or raise laser_max_dbm in the bench file."
        )
    if response.swing_ratio is not None:
        limit = f", and the drive is at a limit {response.saturated_fraction:.0%} of the time"
        return (
            f"the loop oscillates: each swing is {response.swing_ratio:.2f} times the one before"
            f"{limit if response.saturated_fraction else ''}. {advice}."
        )
    return f"the loop did not settle: the sum was still on its way when the run ended. {advice}, or a longer duration."
