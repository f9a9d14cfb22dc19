"""Plots of designs and of their budgets."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from aeflab.model.budget import LEAST_SNR, Losses, Meter, Readout
from aeflab.model.cascade import log_line
from aeflab.model.depth import LEAST_ERROR
from aeflab.model.design import Design
from aeflab.model.energy import RIVALS, Energy
from aeflab.model.softmax_design import SoftmaxDesign
from aeflab.model.tradeoffs import ERROR_NAMES, Tradeoffs, widest_swing
from aeflab.reports.figures import COLOURS, new_figure


def design_figure(around: Tradeoffs, b_v: float) -> Figure:
    """The transfer and its error, where each ring works, and what more rings or more volts would buy."""
    request, design, finesse = around.request, around.chosen.design, around.request.finesse
    figure, (transfer, error, line, swings, by_rings, by_swing) = new_figure(3, 2, height_in=3.1)
    figure.suptitle(
        f"{design.rings} rings, {design.family}, L = {design.range_l:g}: {ERROR_NAMES[request.objective]} "
        f"{100 * request.error(around.chosen):.3g}%, flank loss {design.flank_loss_db:.1f} dB"
    )
    _draw_tradeoffs(by_rings, by_swing, around, b_v)
    _draw_transfers(transfer, error, [design], finesse)
    if request.objective == "softmax":
        error.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(100 * request.error(around.chosen) + 1e-6)))
    starts = np.array(design.a)
    ends = starts + design.range_l * np.array(design.b)
    detunings = np.linspace(min(starts.min(), -2) - 0.5, max(ends.max(), 1) + 0.5, 601)
    line.plot(detunings, np.exp(log_line(detunings, finesse)), color="black")
    line.axvspan(starts.min(), ends.max(), alpha=0.12, label="in use")
    line.set(xlabel="detuning (half-widths)", ylabel="drop transmission of one ring")
    line.legend()
    rings = np.arange(1, design.rings + 1)
    swings.hlines(rings, starts, ends, color=COLOURS[6])
    swings.plot(starts, rings, "o", label="I = 0")
    swings.plot(ends, rings, ">", label="I = L")
    swings.set(xlabel="detuning (half-widths)", ylabel="ring", xlim=line.get_xlim(), ylim=(0.5, design.rings + 0.5))
    swings.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    swings.legend()
    return figure


def depth_figure(designs: Sequence[Design], finesse: float = math.inf) -> Figure:
    """Designs of several depths at one range: their transfers, and what depth buys and costs."""
    figure, (transfer, error, by_depth, loss) = new_figure(2, 2)
    figure.suptitle(f"{designs[0].family} designs at L = {designs[0].range_l:g}")
    _draw_transfers(transfer, error, designs[:: math.ceil(len(designs) / 6)], finesse)
    error.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(100 * designs[-1].max_rel_error + 1e-9)))
    _draw_depths(by_depth, loss, designs, None)
    return figure


def softmax_depth_figure(designs: Sequence[SoftmaxDesign]) -> Figure:
    """What depth buys and costs, for designs that each chose their own range."""
    figure, (error, loss) = new_figure(1, 2)
    figure.suptitle(f"{designs[0].design.family} designs for softmax")
    rings = [found.design.rings for found in designs]
    for rank in ("p50", "p95", "max"):
        error.semilogy(rings, [100 * found.row_error[rank] for found in designs], "o-", label=rank)
    error.set(xlabel="rings", ylabel="row error (%)")
    error.legend()
    loss.plot(rings, [found.design.flank_loss_db for found in designs], "o-")
    loss.set(xlabel="rings", ylabel="flank loss at I = L (dB)")
    return figure


def range_map_figure(designs: Mapping[float, Sequence[Design]]) -> Figure:
    """Error and flank loss against depth, with a curve for each range."""
    figure, (by_depth, loss) = new_figure(1, 2)
    for range_l, row in designs.items():
        _draw_depths(by_depth, loss, row, f"L = {range_l:g}")
    by_depth.legend()
    return figure


def budget_figure(losses: Losses, light: Readout, meter: Meter, energy: Energy) -> Figure:
    """Where the light goes, what the meter makes of the rest, and the energy beside its rivals'."""
    figure, (loss, noise, parts, rivals) = new_figure(2, 2, height_in=3.0)
    figure.suptitle(f"{losses.total_db:.1f} dB of loss at I = L: {'can' if light.readable else 'cannot'} be read out")
    by_cause = {
        "on resonance": losses.resonance_db,
        "between rings": losses.between_rings_db,
        "propagation": losses.propagation_db,
        "fibre": losses.fibre_db,
        "flank": losses.flank_db,
    }
    _draw_bars(loss, by_cause, "flank", "loss (dB)")
    powers = np.geomspace(max(light.bottom_w, 1e-200), max(light.top_w, 1e-199), 201)
    noise.loglog(powers, meter.snr(powers, light.top_w))
    noise.axhline(LEAST_SNR, color=COLOURS[1], linestyle="--", label="readable above")
    noise.set(xlabel="output from I = 0 to I = L (W)", ylabel="signal to noise")
    noise.legend()
    by_part = {"electrodes": energy.electrodes_pj, "laser": energy.laser_pj, "detector": energy.detector_pj}
    _draw_bars(parts, {**by_part, "thermal, at most": energy.thermal_pj[1]}, None, "energy (pJ)")
    by_rival = {"this cascade, at most": energy.with_thermal_pj[1], **{rival.name: rival.energy_pj for rival in RIVALS}}
    _draw_bars(rivals, by_rival, "this cascade, at most", "energy (pJ)")
    return figure


def _draw_tradeoffs(by_rings: Axes, by_swing: Axes, around: Tradeoffs, b_v: float) -> None:
    """Error against rings and against swing, each with the chosen design ringed and the paper's designs marked."""
    request, chosen = around.request, around.chosen

    def percents(designs: Iterable[SoftmaxDesign]) -> list[float]:
        return [100 * max(request.error(found), LEAST_ERROR / 10) for found in designs]

    limit = "any swing" if request.max_swing is None else f"{request.max_swing / b_v:.3g} V"
    depths = [found.design.rings for found in around.by_rings]
    by_rings.loglog(depths, percents(around.by_rings), "o-", label=f"{request.family}, {limit}")
    swings_v = {swing / b_v: found for swing, found in around.by_swing.items()}
    by_swing.loglog(
        list(swings_v), percents(swings_v.values()), "o-", label=f"{request.family}, {chosen.design.rings} rings"
    )
    chosen_v = next(volts for volts, found in swings_v.items() if found is chosen)
    paper_rings = [found.design.rings for found in around.paper]
    paper_v = [widest_swing(found.design) / b_v for found in around.paper]
    panels = (
        (by_rings, chosen.design.rings, paper_rings, [f"{volts:.2g} V" for volts in paper_v]),
        (by_swing, chosen_v, paper_v, [f"N={rings}" for rings in paper_rings]),
    )
    for ax, here, places, labels in panels:
        ax.plot(places, percents(around.paper), "s", color=COLOURS[1], label="the paper's identical rings")
        for place, error, label in zip(places, percents(around.paper), labels, strict=True):
            ax.annotate(
                label, (place, error), xytext=(0, 6), textcoords="offset points", ha="center", fontsize="x-small"
            )
        ax.plot(here, *percents([chosen]), "o", color="black", markersize=12, fillstyle="none", label="this design")
        ax.set(ylabel=f"{ERROR_NAMES[request.objective]} (%)")
        ax.margins(0.12)
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    by_rings.set(xlabel="rings")
    by_rings.legend(fontsize="x-small", loc="best")
    by_swing.legend(fontsize="x-small", loc="lower left")
    by_swing.set(xlabel="swing (V)")
    top = by_swing.secondary_xaxis("top", functions=(lambda v: np.multiply(v, b_v), lambda s: np.divide(s, b_v)))
    top.set_xlabel("swing (half-widths)")
    top.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    top.xaxis.set_major_formatter("{x:g}")
    top.xaxis.set_minor_formatter(NullFormatter())


def _draw_transfers(transfer: Axes, error: Axes, designs: Sequence[Design], finesse: float) -> None:
    control = np.linspace(0, designs[0].range_l, 801)
    for design in designs:
        transfer.semilogy(control, design.transfer(control, finesse), label=f"{design.rings} rings")
        error.plot(control, 100 * design.relative_errors(control, finesse))
    transfer.semilogy(control, np.exp(control - control[-1]), "k--", linewidth=1, label="exp(I - L)")
    transfer.set(xlabel="control I", ylabel="C y(I)")
    transfer.legend(fontsize="small")
    error.set(xlabel="control I", ylabel="relative error (%)")


def _draw_depths(error: Axes, loss: Axes, designs: Sequence[Design], label: str | None) -> None:
    rings = [design.rings for design in designs]
    error.semilogy(rings, [100 * design.max_rel_error for design in designs], "o-", label=label)
    error.set(xlabel="rings", ylabel="max relative error (%)")
    loss.plot(rings, [design.flank_loss_db for design in designs], "o-")
    loss.set(xlabel="rings", ylabel="flank loss at I = L (dB)")


def _draw_bars(ax: Axes, values: Mapping[str, float], marked: str | None, label: str) -> None:
    bars = ax.barh(list(values), list(values.values()), color=[COLOURS[name == marked] for name in values])
    ax.bar_label(bars, fmt="%.3g", padding=3)
    ax.invert_yaxis()
    ax.margins(x=0.18)
    ax.set(xlabel=label)
