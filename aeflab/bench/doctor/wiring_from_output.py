"""What can be told of the wiring with no monitors. The output is a product, so it does not say which ring moved."""

from collections.abc import Iterator

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.doctor.channel_probe import WiringProbe, rise
from aeflab.bench.doctor.findings import Finding, dead, reversed_electrode, unchecked
from aeflab.benchfile.schema import Port

_MOST_POINTS = 200
_ABOVE_BACKGROUND = 100.0  # so that stray light and noise are under 1% of what is watched
_SILENT = 0.02  # change of log power; a sound heater gives several times this within a tenth of its range
_CLEAR = 0.08  # the least change of log power whose sign is trusted
_DEAD_ELECTRODE = 0.03  # of what its heater does for a like shift, which may really be 8 times larger


def check_from_output(probe: WiringProbe, channel: int) -> Iterator[Finding]:
    yield unchecked("with no monitors, swapped channels cannot be told apart; only dead and reversed ones are sought.")
    bench, chip = probe.bench, probe.chip
    rings, label = chip.column(channel), [list(chip.ports)[channel]]
    if not all(chip.rings[ring].heater for ring in rings):
        yield unchecked(f"channel {channel + 1}: with neither monitors nor heaters, its rings are not checked.")
        return
    probe.set(dict.fromkeys(probe.levels_v, 0.0))
    bench.light.tune(probe.first_probes_nm())
    bench.light.on([channel])
    heat, background_w = _brightest(probe, label)
    readings_w = np.array([probe.read_w(label)[0] for _ in range(6)])
    faint = readings_w.min() < _ABOVE_BACKGROUND * max(probe.dark_w, background_w)
    if faint or np.ptp(np.log(readings_w)) > _SILENT:
        bench.check()
        yield unchecked(
            f"channel {channel + 1}: too little steady light gets through to check it. Either none is coupled in, or "
            "its rings lie too far apart."
        )
    else:
        yield from _ring_findings(probe, rings, label, heat)


def _half_width(probe: WiringProbe) -> float:
    """A first guess of the heat that moves a ring by a half-width."""
    return probe.chip.half_width_nm / probe.nominal_range_nm


def _brightest(probe: WiringProbe, label: list[str]) -> tuple[float, float]:
    """Heat all rings alike, which no swap can upset, to where the most light gets through.

    Returns that heat, and the least light that was seen on the way.
    """
    top, width, least_w = probe.harmless_heat, _half_width(probe), np.inf
    centre, span = top / 2, top / 2
    for _ in range(3):
        probe.heat(probe.heaters, centre)
        probe.bench.wait(3 * probe.chip.heater_slow_s)
        heats = np.clip(centre + np.linspace(-span, span, int(np.clip(2 * span / width, 9, _MOST_POINTS))), 0.0, top)
        powers_w = _heat_scan_w(probe, probe.heaters, heats, label)
        centre, span, least_w = float(heats[np.argmax(powers_w)]), span / 4, min(least_w, float(powers_w.min()))
    probe.heat(probe.heaters, centre)
    probe.bench.wait(6 * probe.chip.heater_slow_s)
    return centre, least_w


def _heat_scan_w(probe: WiringProbe, ports: list[Port], heats: FloatArray, label: list[str]) -> FloatArray:
    powers_w = []
    for heat in heats.tolist():
        probe.heat(ports, heat)
        powers_w.append(probe.read_w(label)[0])
    return np.array(powers_w)


def _ring_findings(probe: WiringProbe, rings: list[int], label: list[str], heat: float) -> Iterator[Finding]:
    chip, width = probe.chip, _half_width(probe)
    by_volts: dict[int, float] = {}
    by_heat: dict[int, float] = {}

    def logs(readings_w: FloatArray) -> FloatArray:
        return np.log(np.maximum(readings_w.ravel(), probe.dark_w))

    def heated(heater: Port, widths: list[float]) -> FloatArray:
        """The last is back at the start."""
        heats = np.clip(heat + width * np.array([*widths, 0.0]), 0.0, probe.harmless_heat)
        return logs(_heat_scan_w(probe, [heater], heats, label))

    for ring in rings:
        heater, electrode = chip.rings[ring].heater, chip.rings[ring].electrode
        assert heater is not None
        near = heated(heater, [-1, 1, 1, -1])
        if electrode is not None:
            swings = [logs(probe.swing_w(electrode, ends_v, label)) for ends_v in probe.swings_v(electrode)]
            by_volts[ring], by_heat[ring] = rise(swings[0]), rise(near)
            rest = logs(probe.read_w(label))
            effect = float(np.abs(swings[-1] - rest).max())
            if effect < _SILENT and effect < _DEAD_ELECTRODE * np.ptp(heated(heater, [-3, 3])):
                yield dead(electrode, "electrode", ring)
        if np.ptp(near) < _SILENT and np.ptp(heated(heater, [-0.1 / width, 0.1 / width])) < _SILENT:
            yield dead(heater, "heater", ring)
    for ring in by_volts:
        # A heater also warms its neighbours, whose slopes can outweigh the ring's own.
        stray = 3 * chip.heater_crosstalk * sum(abs(by_volts.get(other, 0.0)) for other in chip.neighbours(ring))
        electrode = chip.rings[ring].electrode
        if min(abs(by_volts[ring]), abs(by_heat[ring])) < max(_CLEAR, stray):
            yield unchecked(f"ring {ring + 1}: the light does not show the polarity of its electrode.")
        elif by_volts[ring] * by_heat[ring] < 0 and electrode is not None:
            yield reversed_electrode(chip, electrode, ring, ", unless it and the heater are on different rings")
