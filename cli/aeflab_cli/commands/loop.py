from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aeflab.errors import InputError
from aeflab_cli.console import DEFAULT_OUT, MODEL_PANEL, JsonOption, OutOption, PlotOption, show, table
from aeflab_cli.designing import percent, save_plot

if TYPE_CHECKING:
    from aeflab.model.loop import StepResponse

PANEL = MODEL_PANEL

_Output = tuple[dict[str, object], str]
_Case = tuple[float, float, float]


def command(
    kp: Annotated[float | None, typer.Option("--kp", help="The proportional gain.")] = None,
    ki: Annotated[float | None, typer.Option("--ki", help="The integral gain, in 1/tau.")] = None,
    delay: Annotated[float | None, typer.Option("--delay", help="In tau. Alone, it gets suggested gains.")] = None,
    maps: Annotated[bool, typer.Option("--map", help="Map stability over the gains, at 4 delays or --delay.")] = False,
    tau_ns: Annotated[float | None, typer.Option("--tau-ns", help="The actuator's tau, to screen its latency.")] = None,
    duration: Annotated[float, typer.Option("--duration", help="Of a run, in tau. The last step is at 9.")] = 14.0,
    seed: Annotated[int, typer.Option("--seed", help="Of the noise on the sum.")] = 0,
    bench: Annotated[str | None, typer.Option("--bench", help="Measure this bench's loop, not the model's.")] = None,
    calibration: Annotated[
        Path | None, typer.Option("--calibration", metavar="FILE", help="Measure through the calibrated chip.")
    ] = None,
    out: OutOption = DEFAULT_OUT,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Analyse the delayed PI loop that normalises the softmax: step response, margins, latency and stability maps.

    Times are in the actuator's time constant, tau. With no flags it runs the paper's three cases.
    With --bench it measures that bench's lag and delay, and finds the --settle-s that softmax needs there.

    Example: aeflab loop --kp 0.55 --ki 0.8 --delay 0.2
    """
    from aeflab.model.loop import DURATION, PAPER_CASES
    from aeflab.model.margins import suggest_gains

    if bench is not None or calibration is not None:
        if (delay, maps, tau_ns, seed) != (None, False, None, 0):
            raise InputError("a bench has its own delay and noise. Leave out --delay, --map, --tau-ns and --seed.")
        _study(bench, out, plot, as_json, kp=kp, ki=ki, duration=duration, calibration=calibration)
        return
    if maps:
        if (kp, ki, tau_ns, duration) != (None, None, None, DURATION):
            raise InputError(
                "--map scans the gains over the paper's run. Leave out --kp, --ki, --tau-ns and --duration."
            )
        result, text = _maps(delay, seed, plot)
    elif (kp, ki, delay, tau_ns) == (None, None, None, None):
        result, text = _cases(list(PAPER_CASES.values()), duration, seed, plot)
    elif delay is None or (kp is None) != (ki is None):
        raise InputError(
            "the loop is not fully given. Give --kp, --ki and --delay, or --delay alone for suggested gains."
        )
    else:
        kp, ki = suggest_gains(delay) if kp is None or ki is None else (kp, ki)
        result, text = _one_loop((kp, ki, delay), duration, seed, tau_ns, plot)
    show(result, text, as_json=as_json)


def _study(bench: str | None, out: Path, plot: Path | None, as_json: bool, **settings: Any) -> None:
    from aeflab.reports.jobs.loop_study import study_figure, study_rows
    from aeflab_cli.jobs import perform
    from aeflab_procedures import LoopStudy

    if -1 in (settings["kp"], settings["ki"]):
        raise InputError("a gain cannot be negative. Leave out --kp and --ki for the proposed gains.")
    job = perform(LoopStudy(**settings), bench, out)
    result = {**job.result, "plot": save_plot(study_figure(job.run), plot or job.run.path / "plot.png")}
    advice = (
        f"For softmax, give --settle-s {result['suggested']['settle_s']:.3g} and keep its default gains.\n"
        "The gains above are for the paper's continuous loop. They can make softmax oscillate."
    )
    text = f"{table(('The loop on the bench', ''), study_rows(result))}\n\n{advice}\n\nThe run is in {job.run.path}"
    show(result, text, as_json=as_json, failure=job.failure)


def _label(case: _Case) -> str:
    return "Kp {:.3g}, Ki {:.3g}, delay {:g}".format(*case)


def _analyse(case: _Case, duration: float, seed: int) -> tuple["StepResponse", dict[str, object], dict[str, str]]:
    """A loop's response, its JSON, and its column of the table."""
    from aeflab.model.loop import HEAVIEST_LOAD, step_response
    from aeflab.model.margins import loop_margins

    response = step_response(*case, duration=duration, seed=seed)
    margins, stable = loop_margins(*case), loop_margins(*case, HEAVIEST_LOAD).stable
    result: dict[str, object] = {
        **dict(zip(("kp", "ki", "delay"), case, strict=True)),
        "settling_time": response.settling_time,
        "overshoot": response.overshoot,
        "peak_excess": response.peak_excess,
        **asdict(margins),
        "stable": stable,
        "paper_stable": response.paper_stable,
    }
    settling = response.settling_time
    column = {
        "settling to 2% after the last step": "not settled" if settling is None else f"{settling:.2f} tau",
        "overshoot past S_ref": percent(response.overshoot),
        "peak excess (the paper's overshoot)": percent(response.peak_excess),
        "gain margin at G = 1": f"{margins.gain_margin:.3g}",
        "phase margin at G = 1": f"{margins.phase_margin_deg:.1f} degrees",
        "delay margin at G = 1": f"{margins.delay_margin:.3g} tau",
        f"stable at G = {HEAVIEST_LOAD:g}": "yes" if stable else "NO",
        "passes the paper's criterion": "yes" if response.paper_stable else "no",
    }
    return response, result, column


def _step_plot(responses: dict[str, "StepResponse"], plot: Path | None) -> dict[str, object]:
    if plot is None:
        return {}
    from aeflab.reports.models.loop_plots import step_figure

    return {"plot": save_plot(step_figure(responses), plot)}


def _one_loop(case: _Case, duration: float, seed: int, tau_ns: float | None, plot: Path | None) -> _Output:
    from aeflab.model import checks
    from aeflab.model.margins import suggest_gains

    if tau_ns is not None:
        checks.positive(tau_ns, "--tau-ns")
    response, result, column = _analyse(case, duration, seed)
    kp, ki = suggest_gains(case[2])
    texts = [table((_label(case), ""), column.items()), f"Suggested for this delay: Kp {kp:.3g}, Ki {ki:.3g}."]
    result |= {"suggested": {"kp": kp, "ki": ki}, "latency": None}
    if response.settling_time:
        result["latency"], screening = _latency(response.settling_time, tau_ns)
        texts.append(screening)
        if tau_ns is not None:
            result["settling_ns"] = response.settling_time * tau_ns
            texts.append(f"With tau = {tau_ns:g} ns the loop settles in {response.settling_time * tau_ns:,.1f} ns.")
    elif result["stable"]:
        texts.append("The loop is stable, but did not settle within the run. A longer --duration shows when it does.")
    return result | _step_plot({_label(case): response}, plot), "\n\n".join(texts)


def _latency(settling_time: float, tau_ns: float | None) -> tuple[list[dict[str, object]], str]:
    from aeflab.model.latency import screen_latency

    entries, rows = [], []
    for found in screen_latency(settling_time):
        risk = None if tau_ns is None else found.risk(tau_ns)
        entries.append({**asdict(found), "risk": risk})
        spans = (found.latency_ns, found.warning_tau_ns, found.critical_tau_ns)
        rows.append((found.subsystem, *(f"{low:,.2f} to {high:,.2f}" for low, high in spans), risk or ""))
    header = ("Subsystem", "latency (ns)", "tau for half of it", "tau for all of it", "" if tau_ns is None else "risk")
    return entries, table(header, rows)


def _cases(cases: list[_Case], duration: float, seed: int, plot: Path | None) -> _Output:
    responses, results, columns = zip(*(_analyse(case, duration, seed) for case in cases), strict=True)
    labels = [_label(case) for case in cases]
    rows = [(name, *(column[name] for column in columns)) for name in columns[0]]
    result = {"cases": results, **_step_plot(dict(zip(labels, responses, strict=True)), plot)}
    return result, table(("Kp, Ki, delay", *("{:g}, {:g}, {:g}".format(*case) for case in cases)), rows)


def _maps(delay: float | None, seed: int, plot: Path | None) -> _Output:
    from aeflab.model.loop import HEAVIEST_LOAD, MAP_DELAYS, stability_map

    maps = [stability_map(each, seed=seed) for each in (MAP_DELAYS if delay is None else (delay,))]
    result: dict[str, object] = {
        "maps": [
            {"delay": m.delay, "stable_fraction": m.stable_fraction, "paper_stable_fraction": m.paper_stable_fraction}
            for m in maps
        ]
    }
    if plot:
        from aeflab.reports.models.loop_plots import map_figure

        result["plot"] = save_plot(map_figure(maps), plot)
    rows = [(f"{m.delay:g}", f"{m.stable_fraction:.1%}", f"{m.paper_stable_fraction:.1%}") for m in maps]
    return result, table(("delay (tau)", f"stable at G = {HEAVIEST_LOAD:g}", "by the paper's criterion"), rows)
