"""The loop study: the bench's own lag and delay, gains that suit them, and a step response."""

import math
from dataclasses import asdict, astuple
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
_MOST_UPDATES = 200  # in one tau; a slower actuator is updated less often


class LoopStudy(CalibratedProcedure):
    """Time the power actuator, propose gains, and run the paper's PI loop through the paper's steps of G."""

    kp: float = parameters.number("Kp", -1.0, -1.0, 1000.0, about="-1 takes the proposed gain.")
    ki: float = parameters.number("Ki", -1.0, -1.0, 1000.0, about="In 1/tau. -1 takes the proposed gain.")
    duration: float = parameters.number("Duration", DURATION, DURATION, 1000.0, about="In tau. The last step is at 9.")
    longest_s: float = parameters.number("Longest wait", 60.0, 0.1, 3600.0, "s", "For the light to follow a step.")

    DATA_COLUMNS: ClassVar = [TIME, "Time over tau", "Sum", "Load", "Drive", "Saturated"]

    def prepare(self, config: BenchConfig) -> None:
        if (self.kp == -1) != (self.ki == -1):
            raise InputError("only one gain was given. Give both Kp and Ki, or neither for the proposed ones.")
        if self.kp != -1:
            check_gains(self.kp, self.ki, 0.0)
        self._start = self.load_for(config) if self.calibration else None
        if self._start is not None:
            self._start.require("driven")

    def measure(self, session: Session) -> None:
        with session.part(0.0, 0.1):
            plant = step_response.Plant(session, self._start)
        with session.part(0.1, 0.5):
            timing, misfit = step_response.measure_timing(session, plant, self.longest_s)
        gains = timing.gains if self.kp == -1 else (self.kp, self.ki)
        session.record(ports=plant.ports, load_by=plant.load_by, misfit=misfit, **_described(timing, gains))
        with session.part(0.5, 1.0):
            response = self._respond(session, plant, timing, gains)
        session.bench.check()
        session.record(**asdict(response))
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
                    if decided or (end := end + 2) > _PATIENCE * self.duration:
                        break
                session.bench.wait(pause_s)
        finally:
            columns = np.array(rows).reshape(-1, 5).T
            session.trace("response", None, **dict(zip(("time", "sum", "load", "drive"), columns, strict=False)))
        return response


def _described(timing: Timing, gains: tuple[float, float]) -> dict[str, object]:
    # The margins are those of the paper's model, whose unit of time is the lag.
    lag_s, margin = timing.lag_s, math.nan
    if lag_s >= max(timing.period_s, timing.loop_delay_s / 10):
        ki = max(gains[1] * lag_s / timing.tau_s, 1e-6)
        margin = loop_margins(gains[0], ki, timing.loop_delay_s / lag_s).gain_margin
    return {
        **{key: getattr(timing, key) for key in ("lag_s", "delay_s", "period_s", "loop_delay_s", "tau_s")},
        "suggested": {"kp": timing.gains[0], "ki": timing.gains[1], "settle_s": timing.settle_s},
        "kp": gains[0],
        "ki": gains[1],
        "delay": timing.loop_delay_s / timing.tau_s,
        "gain_margin": margin,
    }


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
