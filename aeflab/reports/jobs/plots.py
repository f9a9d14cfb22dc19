"""Plots of a sweep, calibration, softmax or tracking run, from its folder alone."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aeflab.analysis.calibration.transfer import Transfer
from aeflab.arrays import FloatArray
from aeflab.model.mapping import exact_softmax
from aeflab.records.rows import load_rows
from aeflab.records.runs import LOGITS, PROBABILITIES, Run, Trace
from aeflab.reports.figures import COLOURS, literal, new_figure
from aeflab.reports.jobs.tables import judged_error, percent

_MOST_THROUGH_PORTS = 5
_MOST_BARS = 24


def headline_figure(run: Run) -> Figure | None:
    """The one plot that says most about a run."""
    traces = run.trace_names()
    if run.result.get("rows_done"):
        return softmax_figure(run)
    if "worst_max_rel_error" in run.result:
        return tracking_figure(run)
    if "verify" in traces:
        return transfer_figure({"measured": run})
    return spectra_figure({"Sweep": run.trace("sweep")}) if "sweep" in traces else None


def spectra_figure(sweeps: Mapping[str, Trace], probes_nm: tuple[float, ...] = ()) -> Figure:
    """With probes, each sweep is shown only around them."""
    figure, axes = new_figure(1, len(sweeps), height_in=3.8)
    for ax, (title, sweep) in zip(axes, sweeps.items(), strict=True):
        wavelength_nm, labels = sweep["wavelength_nm"], sweep.attributes["ports"]
        near = np.ones(len(wavelength_nm), dtype=bool)
        if probes_nm:
            near = (wavelength_nm > min(probes_nm) - 2.2) & (wavelength_nm < max(probes_nm) + 1.0)
            near |= not near.any()
        through = [label for label in labels if not label.startswith("output")][:_MOST_THROUGH_PORTS]
        for label in [*through, *(label for label in labels if label.startswith("output"))]:
            share = _above_noise(sweep["power_w"][:, labels.index(label)])[near] / sweep.attributes["input_w"]
            style = {"color": "black", "linewidth": 1.3} if label == "output" else {"linewidth": 0.9}
            ax.plot(wavelength_nm[near], 10 * np.log10(share), label=literal(label), **style)
        for probe_nm in probes_nm:
            ax.axvline(probe_nm, color="grey", linestyle=":", linewidth=1)
        ax.set(title=title, xlabel="wavelength (nm)", ylabel="transmission (dB)", ylim=(None, 2))
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=5)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=7, fontsize="small", frameon=False
    )
    return figure


def _above_noise(power_w: FloatArray) -> FloatArray:
    """NaN where a reading is only noise, whose size the negative readings show."""
    negative_w = power_w[power_w < 0]
    noise_w = float(np.sqrt(np.mean(negative_w**2))) if len(negative_w) else 0.0
    return np.where(power_w > 5 * noise_w, power_w, np.nan)


def transfers_in(trace: Trace) -> list[Transfer]:
    columns = zip(trace["transmission"].T, trace["noise"].T, trace["hysteresis"].T, strict=True)
    return [Transfer(trace.attributes["range_l"], trace["control"], *values) for values in columns]


def transfer_figure(verified: Mapping[str, Run]) -> Figure:
    """The transfer over the exponential, and one error panel for each named calibration."""
    figure, (curve, *panels) = new_figure(1, 1 + len(verified))
    for colour, panel, (name, run) in zip(COLOURS, panels, verified.items(), strict=False):
        transfers, for_rows = transfers_in(run.trace("verify")), run.result.get("objective") == "softmax"
        for channel, transfer in enumerate(transfers):
            target = np.exp(transfer.control - transfer.range_l)
            # A design for rows is exact near the top, and its low end must not pull the scale away from there.
            scale = target.sum() / transfer.transmission.sum() if for_rows else transfer.scale
            scaled = scale * transfer.transmission
            curve.semilogy(transfer.control, scaled, "o", color=colour, markersize=3, label=None if channel else name)
            style = {"color": colour} if len(transfers) == 1 else {"label": f"channel {channel + 1}"}
            panel.errorbar(transfer.control, 100 * (scaled / target - 1), 100 * transfer.noise, linewidth=1.2, **style)  # type: ignore[arg-type]
        if for_rows:
            panel.set_yscale("symlog", linthresh=1)
            panel.yaxis.set_major_formatter("{x:g}")
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set(
            title=f"Error: {name}" if len(verified) > 1 else "Error", xlabel="control I", ylabel="relative error (%)"
        )
        if 1 < len(transfers) <= len(COLOURS):
            panel.legend(fontsize="x-small", ncols=2)
    for number, range_l in enumerate({run.trace("verify").attributes["range_l"] for run in verified.values()}):
        label = None if number else "exp(I - L)"
        curve.semilogy([0, range_l], np.exp([-range_l, 0]), color="black", linewidth=0.8, label=label)
    curve.set(title="Transfer", xlabel="control I", ylabel="C y(I)")
    curve.legend(fontsize="small")
    return figure


def error_budget_figure(result: Mapping[str, Any]) -> Figure:
    """A bar for each cause of a calibration's error, largest first, with the whole error marked."""
    budget = result["error_budget"]
    figure, (ax,) = new_figure(height_in=1.0 + 0.36 * len(budget))
    colours = [COLOURS[1]] + [COLOURS[0]] * (len(budget) - 1)
    bars = ax.barh(range(len(budget)), [100 * entry["error"] for entry in budget], 0.65, color=colours)
    ax.bar_label(bars, [percent(entry["error"]) for entry in budget], padding=3, fontsize="small")
    ax.set_yticks(range(len(budget)), [literal(textwrap.fill(entry["cause"], 36)) for entry in budget])
    name, whole = judged_error(result)
    ax.axvline(100 * whole, color="black", linestyle="--", linewidth=1, label=f"whole error, {percent(whole)}")
    ax.invert_yaxis()
    ax.margins(x=0.12)
    ax.grid(visible=False, axis="y")
    ax.set(xlabel=f"{name} (%)")
    ax.legend(loc="lower right", fontsize="small")
    return figure


def softmax_figure(run: Run) -> Figure:
    """The loop settling on the first rows, and the most spread out of them beside its exact softmax."""
    figure, (loop, bars) = new_figure(1, 2)
    for name in (name for name in run.trace_names() if name.startswith("loop-")):
        sums = run.trace(name)["sum"]
        loop.semilogy(np.arange(1, len(sums) + 1), np.maximum(np.abs(sums - 1), 1e-5), "o-", markersize=3, linewidth=1)
    loop.set(title="The loop, on the first rows", xlabel="pass", ylabel="|S / S_ref - 1|")
    loop.locator_params(axis="x", integer=True)
    count = min(run.result["rows_done"], 8)
    found, exact = load_rows(run.path / PROBABILITIES)[:count], exact_softmax(load_rows(run.path / LOGITS)[:count])
    row = int(np.argmin(exact.max(axis=1)))
    _draw_row(bars, found[row], exact[row])
    bars.set_title(f"Row {row + 1}")
    return figure


def _draw_row(ax: Axes, found: FloatArray, exact: FloatArray) -> None:
    keys = np.sort(np.argsort(-exact, kind="stable")[: min(_MOST_BARS, np.count_nonzero(exact))])
    places = np.arange(len(keys))
    ax.bar(places - 0.2, found[keys], 0.4, label="chip")
    ax.bar(places + 0.2, exact[keys], 0.4, label="exact softmax")
    ax.set_xticks(places, [str(key + 1) for key in keys], fontsize="x-small", rotation=90)
    ax.set(xlabel=f"key (the {len(keys)} largest)", ylabel="probability")
    ax.legend(fontsize="small")


def tracking_figure(run: Run) -> Figure:
    figure, (ax,) = new_figure()
    columns = run.results()
    ax.plot(columns["Time (s)"] / 60, 100 * columns["Error"], linewidth=1, label="just before each trim")
    ax.axhline(100 * run.result["tolerance"], color=COLOURS[1], linestyle="--", label="tolerance")
    ax.set(xlabel="bench time (min)", ylabel="max relative error (%)", ylim=(0, None))
    ax.legend(fontsize="small")
    return figure
