"""What can be told of the wiring with no monitors. The output is a product, so it does not say which ring moved."""

from collections.abc import Iterator

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench
from aeflab.bench.doctor.channel_probe import Nudger, dead, reversed_electrode, rise, unchecked
from aeflab.bench.doctor.findings import Finding

_AVERAGING_S = 0.1
_MOST_POINTS = 200
_SILENT = 0.02  # for each half-width of a nudge; a ring that is 50 half-widths off does twice this
_CLEAR = 0.08


def trace_from_output(bench: Bench) -> Iterator[Finding]:
    yield unchecked("with no monitors, swapped channels cannot be told apart; only dead and reversed ones are sought.")
    nudger = Nudger(bench, _AVERAGING_S)
    nudger.tune(nudger.harmless_reach / 2)
    for channel, rings in enumerate(bench.chip.columns):
        bench.light.on([channel])
        label = [list(bench.chip.ports)[channel]]
        centre = _brightest(nudger, label)
        readings_w = np.array([nudger.read_w(label) for _ in range(6)])
        if readings_w.min() < 100 * nudger.dark_w or np.std(np.diff(np.log(readings_w[:, 0]))) > _SILENT / 4:
            bench.check()
            yield unchecked(
                f"channel {channel + 1}: too little light gets through to check it. Either none is coupled in, or its "
                "rings lie too far apart."
            )
        else:
            yield from _ring_findings(nudger, rings, label, centre)


def _brightest(nudger: Nudger, label: list[str]) -> float:
    """Heat all rings alike, which no swap can upset, to where the most light gets through."""
    heaters, top = nudger.bench.heaters.group.ports, nudger.harmless_reach
    centre, span = top / 2, top / 2
    for _ in range(3):
        nudger.heat(heaters, centre)
        nudger.cool_down(3)
        widths = np.clip(centre + np.linspace(-span, span, int(np.clip(2 * span, 9, _MOST_POINTS))), 1.0, top - 1.0)
        centre, span = float(widths[np.argmax(nudger.heat_scan_w(heaters, widths, label))]), span / 4
    nudger.heat(heaters, centre)
    nudger.cool_down(6)
    return centre


def _ring_findings(nudger: Nudger, rings: list[int], label: list[str], centre: float) -> Iterator[Finding]:
    chip = nudger.chip
    by_volts: dict[int, float] = {}
    by_heat: dict[int, float] = {}

    def logs(readings_w: FloatArray) -> FloatArray:
        return np.log(np.maximum(readings_w.ravel(), nudger.dark_w))

    for ring in rings:
        wired, rest = chip.rings[ring], logs(nudger.read_w(label))
        low_v, high_v = nudger.swing_v(wired.electrode)
        size = high_v * nudger.widths_per_v
        swung = logs(nudger.swing_w(wired.electrode, label))
        heated = logs(
            nudger.heat_scan_w([wired.heater], centre + size * np.array([low_v / high_v, 1, 1, low_v / high_v]), label)
        )
        far = logs(
            nudger.heat_scan_w(
                [wired.heater], np.minimum(centre + np.array([-3.0, 3.0, 0.0]), nudger.harmless_reach), label
            )
        )
        if np.abs(swung - rest).max() < _SILENT * size**2 and size > 0.3:
            yield dead(wired.electrode, "electrode", ring)
        if np.abs(far - rest).max() < _SILENT and nudger.harmless_reach > 6:
            yield dead(wired.heater, "heater", ring)
        by_volts[ring], by_heat[ring] = rise(swung), rise(heated)
    for ring in rings:
        # A heater also warms its neighbours, whose slopes can outweigh the ring's own.
        stray = 3 * chip.heater_crosstalk * sum(abs(by_volts.get(other, 0.0)) for other in chip.neighbours(ring))
        if min(abs(by_volts[ring]), abs(by_heat[ring])) < max(_CLEAR, stray):
            yield unchecked(f"ring {ring + 1}: the light does not show the polarity of its electrode.")
        elif by_volts[ring] * by_heat[ring] < 0:
            yield reversed_electrode(
                chip.rings[ring].electrode, ring, ", unless it and the heater are on different rings"
            )
