"""Plots of the delayed PI loop of the paper's S9."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from aeflab.model.loop import HEAVIEST_LOAD, LOAD_STEPS, SETTLING_BAND, StabilityMap, StepResponse
from aeflab.reports.figures import COLOURS, new_figure

# Indexed by 2 x truly stable + passed by the paper's criterion.
_VERDICTS = {
    "unstable": COLOURS[1],
    "unstable, but the paper passes it": COLOURS[4],
    "stable, but the paper fails it": COLOURS[5],
    "stable": COLOURS[0],
}


def step_figure(responses: Mapping[str, StepResponse]) -> Figure:
    """The sum S through the steps of G, with a curve for each label."""
    figure, (ax,) = new_figure(height_in=4.0)
    ax.axhspan(1 - SETTLING_BAND, 1 + SETTLING_BAND, color=COLOURS[6], alpha=0.2)
    for label, response in responses.items():
        ax.plot(response.time, response.total, linewidth=1, label=label)
    for start, load in LOAD_STEPS[1:]:
        ax.axvline(start, color="black", linestyle=":", linewidth=1)
        ax.text(start, 1.01, f"G = {load:g}", transform=ax.get_xaxis_transform(), ha="center")
    ax.set(xlabel="time (tau)", ylabel="S / S_ref")
    ax.legend(loc="lower left", fontsize="small")
    return figure


def map_figure(maps: Sequence[StabilityMap]) -> Figure:
    """Each delay's grid of gains, coloured by true stability and by the paper's criterion."""
    columns = min(len(maps), 2)
    figure, axes = new_figure(math.ceil(len(maps) / columns), columns)
    colours = ListedColormap(list(_VERDICTS.values()))
    for ax, found in zip(axes, maps, strict=False):
        verdicts = 2 * found.stable.astype(np.int64) + found.paper_stable
        ax.pcolormesh(found.kp, found.ki, verdicts, cmap=colours, vmin=-0.5, vmax=3.5)
        ax.set(xlabel="Kp", ylabel="Ki")
        ax.set_title(
            f"delay {found.delay:g}: {found.stable_fraction:.1%} stable ({found.paper_stable_fraction:.1%} pass)",
            fontsize="medium",
        )
    for ax in axes[len(maps) :]:
        ax.set_visible(False)
    patches = [Patch(color=colour, label=label) for label, colour in _VERDICTS.items()]
    title = f"Stability is at G = {HEAVIEST_LOAD:g}; a pass is by the paper's criterion"
    figure.legend(handles=patches, loc="outside lower center", ncols=4, fontsize="small", title=title, frameon=False)
    return figure
