"""Plots of designs and of their budgets."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aeflab.model.budget import LEAST_SNR, Losses, Meter, Readout
from aeflab.model.cascade import log_line
from aeflab.model.design import Design
from aeflab.model.energy import RIVALS, Energy
from aeflab.reports.figures import COLOURS, new_figure


def design_figure(design: Design, finesse: float = math.inf) -> Figure:
    """The transfer and its error, and the stretch of the line that each ring works on."""
    figure, (transfer, error, line, swings) = new_figure(2, 2)
    figure.suptitle(
        f"{design.rings} rings, {design.family}, L = {design.range_l:g}: max relative error "
        f"{100 * design.max_rel_error:.3g}%, flank loss {design.flank_loss_db:.1f} dB"
    )
    _draw_transfers(transfer, error, [design], finesse)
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
