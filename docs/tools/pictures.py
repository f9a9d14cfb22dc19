"""Make the manual's plots from runs on a virtual chip: python docs/tools/pictures.py [FOLDER]"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.patches import Circle

import aeflab
from aeflab.model.ring import half_widths_per_volt
from aeflab.model.rows import sample_rows
from aeflab.model.tradeoffs import Request, tradeoffs
from aeflab.reports.figures import COLOURS, new_figure, save_figure
from aeflab.reports.jobs.plots import softmax_figure, transfer_figure
from aeflab.reports.models.design_plots import design_figure
from aeflab_procedures import Calibrate, Softmax, run

BENCH = "sim:high-q,rings=5,seed=3"
IMAGES = Path(__file__).resolve().parents[1] / "images"


def bench_drawing(rings):
    """Each ring drops its light onto the waveguide that feeds the next, whose through port ends unused."""
    figure, (ax,) = new_figure(height_in=3.3)
    ax.set(xlim=(0, 18), ylim=(-0.3, 6.3), aspect="equal")
    ax.set_axis_off()

    def box(x, y, text):
        ax.text(x, y, text, ha="center", va="center", bbox={"boxstyle": "round,pad=0.5", "fc": "white"})

    def arrow(start, end, colour="black", **style):
        ax.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "lw": 1.5, **style})

    centres = 6.6 + 1.8 * np.arange(rings)
    for ring, x in enumerate(centres):
        ax.add_patch(Circle((x, 3.4), 0.52, fill=False, linewidth=2.5, color=COLOURS[ring]))
        ax.text(x, 3.4, ring + 1, ha="center", va="center", color=COLOURS[ring])
        ax.plot([x, x], [2.0, 2.7], color="grey", linestyle=":")
        ax.plot([x - 0.25, x + 0.25], [2.7, 2.7], color="grey", linewidth=4)
        ax.plot([x - 0.65, x - 0.65], [2.5, 4.3], [x + 0.65, x + 0.65], [2.5, 4.3], color="black")
        arrow((x - 0.65, 3.6), (x - 0.65, 4.2))
        arrow((x + 0.65, 3.3), (x + 0.65, 2.6))
    for start, end in zip([1, *(centres + 0.65)], [*(centres - 0.65), 16.5], strict=True):
        ax.plot([start, end], [2.5, 2.5], color="black")
    ax.plot(centres[[0, -1]], [2.0, 2.0], color="grey", linestyle=":")
    ax.plot([10.2, 10.2], [1.0, 2.0], color="grey", linestyle=":")
    ax.plot([16.5, 16.5, 3.9], [2.5, 5.4, 5.4], color="grey", linestyle="--")
    arrow((3.9, 5.4), (3.9, 3.0), "grey", linestyle="--")
    box(1.1, 2.5, "laser")
    box(3.9, 2.5, "attenuator")
    box(16.5, 2.5, "detector")
    box(10.2, 0.7, "DAC: each logit's level I, as a voltage for each ring")
    box(10.2, 5.4, "loop: change the power until the readings add up to $S_\\mathrm{ref}$")
    return figure


def output_w(bench, volts):
    bench.electrodes.set(volts)
    return float(bench.read_w(["output"])[0])


def flank_figure(bench, bias_v, last_v):
    """With the other rings held, the output is one ring's own resonance."""
    ring = int(np.argmin(np.abs(last_v - bias_v)))
    volts = np.linspace(-9.9, 9.9, 67)
    power = np.array([output_w(bench, np.where(np.arange(len(last_v)) == ring, level, last_v)) for level in volts])
    share = power / power.max()
    peak_v = volts[share.argmax()]
    flank = (share > 0.16) & (share < 0.85) & ((volts - peak_v) * -np.sign(peak_v) > 0)
    figure, (linear, logarithmic) = new_figure(1, 2, height_in=3.0)
    for ax, scale in ((linear, "linear"), (logarithmic, "log")):
        ax.plot(volts, share, ".", color="grey", label="measured")
        ax.plot(volts[flank], share[flank], "o", markersize=4, label="the flank")
        ax.set(xlabel="electrode (V)", ylabel="drop transmission", yscale=scale)
    straight = np.exp(np.polyval(np.polyfit(volts[flank], np.log(share[flank]), 1), volts))
    shown = (straight < 1.6) & (straight > share.min())
    logarithmic.plot(volts[shown], straight[shown], "k--", linewidth=1, label="an exponential")
    logarithmic.legend(fontsize="small")
    return figure


def product_figure(bench, bias_v, last_v, range_l):
    """Each ring moved alone from its place at I = L, and then all together."""
    fractions = np.linspace(0, 1, 25)
    figure, (alone, together) = new_figure(1, 2)

    def curve(moving):
        power = [output_w(bench, last_v + moving * (1 - fraction) * (bias_v - last_v)) for fraction in fractions]
        return range_l * fractions, np.array(power) / power[-1]

    for ring, moving in enumerate(np.eye(len(last_v))):
        control, share = curve(moving)
        alone.semilogy(control, share, ".-", color=COLOURS[ring], label=f"ring {ring + 1}")
        together.semilogy(control, share, color=COLOURS[ring], linewidth=1)
    together.semilogy(*curve(1), "k.-", label="all five: their product")
    for ax, title in ((alone, "Each ring alone"), (together, "All together")):
        ax.set(title=title, xlabel="control I", ylabel="transmission, over that at I = L")
        ax.legend(fontsize="small")
    return figure


def principle_figures(runs):
    with aeflab.open_bench(BENCH) as bench:
        calibrated = run(Calibrate(), bench, out=runs, hold=True)
        calibration = calibrated.calibration
        bias_v = np.array([ring.bias_v for ring in calibration.rings])
        last_v = bias_v + calibration.range_l * np.array([ring.gain_v for ring in calibration.rings])
        yield "bench", bench_drawing(len(bias_v))
        yield "flank", flank_figure(bench, bias_v, last_v)
        yield "product", product_figure(bench, bias_v, last_v, calibration.range_l)
        yield "exponential", transfer_figure({"measured": calibrated})
        yield "loop", softmax_figure(run(Softmax(calibration=calibration, logits=sample_rows(6)), bench, out=runs))


def main(folder):
    with tempfile.TemporaryDirectory() as runs:
        for name, figure in principle_figures(runs):
            save_figure(figure, folder / f"principle-{name}.png")
    b_v = half_widths_per_volt(25_200)
    request = Request("softmax", max_swing=18 * b_v)
    save_figure(design_figure(tradeoffs(request, request.best(5)), b_v), folder / "design.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else IMAGES)
