"""A loop study's run as a plot and as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aeflab.model.loop import step_response
from aeflab.records.runs import Run
from aeflab.reports.figures import COLOURS, new_figure


def study_figure(run: Run) -> Figure:
    """The actuator's step with its fit, and the loop's response beside the paper's model with the measured delay."""
    figure, (step, loop) = new_figure(2, height_in=3.0)
    found, actuator, response = run.result, run.trace("actuator"), run.trace("response")
    top_w = actuator["fit_w"].max()
    step.plot(actuator["time_s"], actuator["sum_w"] / top_w, ".", label="measured")
    step.plot(actuator["time_s"], actuator["fit_w"] / top_w, linewidth=1, label="fit")
    for sent_s in actuator["sent_s"]:
        step.axvline(sent_s, color="black", linestyle=":", linewidth=1)
    step.set(xlabel="time (s)", ylabel="light", title=f"Lag {found['lag_s']:.3g} s, delay {found['delay_s']:.3g} s")

    time = response["time"]
    loop.axhspan(1 - found["band"], 1 + found["band"], color=COLOURS[6], alpha=0.2)
    loop.plot(time, response["sum"], label="S / S_ref")
    loop.plot(time, response["drive"], linewidth=1, label="drive")
    if found["tau_s"] == found["lag_s"]:
        model = step_response(found["kp"], found["ki"], found["delay"], duration=float(np.clip(time[-1], 14, 1000)))
        loop.plot(model.time[::10], model.total[::10], "k--", linewidth=0.8, label="the paper's model")
    loop.set(xlabel=f"time (tau = {found['tau_s']:.3g} s)", ylabel="over its value at rest")
    loop.set_title(f"Kp {found['kp']:.3g}, Ki {found['ki']:.3g}: {found['verdict']}")
    for ax in (step, loop):
        ax.legend(fontsize="small")
    return figure


def study_rows(found: Mapping[str, Any]) -> list[tuple[str, str]]:
    settling, margin, suggested = found["settling_time"], found["gain_margin"], found["suggested"]
    oscillation = "yes" if found["oscillating"] else "none"
    if found["swing_ratio"] is not None:
        oscillation = f"period {found['oscillation_period']:.3g} tau; each swing {found['swing_ratio']:.2f} of the last"
    measured = (
        f"{found['lag_s']:.3g} s, {found['delay_s']:.3g} s" if found["lag_s"] else "over before the first reading"
    )
    return [
        ("lag, delay", measured),
        ("one update", f"{found['period_s']:.3g} s"),
        ("tau", f"{found['tau_s']:.3g} s"),
        ("delay round the loop", f"{found['delay']:.3g} tau"),
        ("proposed gains", f"Kp {suggested['kp']:.3g}, Ki {suggested['ki']:.3g}"),
        ("extra settling time for softmax", f"{suggested['settle_s']:.3g} s"),
        ("gains used", f"Kp {found['kp']:.3g}, Ki {found['ki']:.3g}"),
        *([] if margin is None else [("gain margin at G = 1, by the model", f"{margin:.3g}")]),
        (
            f"settling to {found['band']:.0%} after the last step",
            "not settled" if settling is None else f"{settling:.2f} tau",
        ),
        ("overshoot past S_ref", f"{found['overshoot']:.1%}"),
        ("oscillation", oscillation),
        ("drive at a limit", f"{found['saturated_fraction']:.0%} of the time"),
        ("verdict", found["verdict"]),
    ]
