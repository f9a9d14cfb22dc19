"""The check that drives the chip: heaters' resistance, trigger cables, photodiodes' gain, and what is wired to what."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from aeflab.bench.bench import Bench
from aeflab.bench.control.photodiodes import GainError
from aeflab.bench.doctor.channel_probe import WiringProbe
from aeflab.bench.doctor.findings import Finding, no_light, unchecked
from aeflab.bench.doctor.wiring_from_output import check_from_output
from aeflab.bench.doctor.wiring_with_monitors import BRIGHT, CascadeCheck
from aeflab.benchfile.schema import TAP, Port
from aeflab.errors import ChipError, InstrumentError, StateLostError
from aeflab.units import dbm_to_w, format_power

_TEST_SHARE = 0.2  # of the harmless voltage: a heater with a fifth of the stated resistance is still within its power
_RESISTANCE_RATIO = 1.3  # leads and the spread between heaters give up to about 1.15
_OPEN_RATIO = 10.0
_PROBE_SHIFTS = (0.0, 0.35, -0.3)  # of the heaters' nominal range
_LOSS_MARGIN_DB = 1.5  # beyond twice the stated loss


def check_wiring(bench: Bench, progress: Callable[[float], None] = lambda fraction: None) -> list[Finding]:
    """This lights and drives the chip, within its limits."""
    bench.make_safe()
    found: list[Finding] = []
    try:
        probe = WiringProbe(bench)
        by_current = list(_resistance_findings(probe))
        if any(finding.kind == "resistance" for finding in by_current):
            return [*by_current, unchecked("the rest of the wiring is not checked until heater_ohm is right.")]
        bench.light.set_power_dbm(bench.light.power_span_dbm.high)
        found += _trigger_findings(bench)
        found += _optical_findings(probe, progress)
        # A heater's channel that takes no current may be on an electrode, which the light has then shown.
        named = {finding.about for finding in found if finding.is_problem}
        found += [finding for finding in by_current if finding.about not in named]
        found += _attenuator_findings(bench)
        bench.check()
    except GainError as error:
        found.append(Finding("gain", str(error.port), str(error)))
        found.append(unchecked("the rest of the wiring is not checked until that photodiode reads right."))
    return list(dict.fromkeys(found))


def _resistance_findings(probe: WiringProbe) -> Iterator[Finding]:
    bench, stated_ohm, level_v = probe.bench, probe.chip.heater_ohm, round(_TEST_SHARE * probe.harmless_v, 3)
    for bank in bench.heaters.banks:
        measure = partial(bench.rack.call, bank.name, partial(bank.source.currents_a, bank.channels))
        if (at_rest_a := measure()) is None:
            continue
        ports = [Port(bank.name, channel) for channel in bank.channels]
        probe.set(dict.fromkeys(ports, level_v))
        driven_a = measure()
        probe.set(dict.fromkeys(ports, 0.0))
        assert driven_a is not None
        for ring, port, current_a in zip(bank.rings, ports, driven_a - at_rest_a, strict=True):
            start, ohm = f"ring {ring + 1}: its heater ({port})", level_v / max(current_a, 1e-15)
            measured = f"{start} measures {ohm:.0f} ohm, and heater_ohm is {stated_ohm:g}"
            if ohm > _OPEN_RATIO * stated_ohm:
                text = f"{start} is dead: it takes next to no current. Check the cable, and the probe or bond wire."
                yield Finding("dead", str(port), text)
            elif ohm > _RESISTANCE_RATIO * stated_ohm:
                yield Finding("note", str(port), f"{measured}, so it gets less than heater_max_w. Check its contact.")
            elif ohm < stated_ohm / _RESISTANCE_RATIO:
                text = f"{measured}, so it could get more than heater_max_w. Look for a short, or correct heater_ohm."
                yield Finding("resistance", str(port), text)


def _trigger_findings(bench: Bench) -> Iterator[Finding]:
    chip, labels = bench.chip, list(bench.chip.ports)
    trials: dict[str, Callable[[], object]] = {}
    if bench.sweeper.triggered:
        start_nm = round(chip.channels[0].resonance_nm or chip.resonance_nm, 1)
        step_nm = 0.001 if chip.interferometer else 0.01
        trials[bench.light.sweep_port.instrument] = partial(bench.sweep, start_nm, start_nm + 1.0, step_nm)
    if bench.electrodes.banks and bench.scanner.can_list(bench.acquisition(labels, 1e-3, 1e-2)):
        small_v = bench.electrodes.checked(1e-3 * bench.electrodes.span_v.high)
        scan = partial(bench.scan, np.outer([0, 1, 0], small_v), labels, averaging_s=1e-3, full_scale_w=1e-2)
        trials[bench.electrodes.banks[0].name] = scan
    for name, trial in trials.items():
        try:
            trial()
        except (StateLostError, GainError):
            raise
        except InstrumentError as error:
            advice = f"Cable its trigger output to every meter, or set triggers_meters to no for {name}"
            if str(error).startswith("the interferometer"):
                yield Finding("instrument", name, str(error))
            else:
                yield Finding("trigger", name, f"{name}: a triggered measurement fails. {advice}. ({error})")
            bench.make_safe()


def _optical_findings(probe: WiringProbe, progress: Callable[[float], None]) -> Iterator[Finding]:
    chip = probe.chip
    taken: set[Port] = set()
    for channel, rings in enumerate(chip.columns):
        yield from _input_findings(probe, channel)
        if any(chip.rings[ring].monitor for ring in rings):
            yield from _cascade_findings(probe, channel, taken, progress)
        elif rings:
            yield from check_from_output(probe, channel)


def _cascade_findings(
    probe: WiringProbe, channel: int, taken: set[Port], progress: Callable[[float], None]
) -> list[Finding]:
    """A ring that one probe wavelength leaves at the end of its heater's range may be well inside it at another."""
    chip = probe.chip
    is_fixed = any(each.probe_nm for each in chip.channels)
    attempts: list[tuple[int, list[Finding], set[Port]]] = []
    for shift in _PROBE_SHIFTS[: 1 if is_fixed else None]:
        own = set(taken)
        shift_nm = round(shift * min(probe.nominal_range_nm, chip.fsr_nm), 4)
        found = list(CascadeCheck(probe, channel, own, shift_nm).run(progress))
        attempts.append((sum(finding.kind == "unchecked" for finding in found), found, own))
        if attempts[-1][0] == 0 or any(finding.is_problem for finding in found) or not probe.heaters:
            break
    _, found, own = min(attempts, key=lambda each: (not any(f.is_problem for f in each[1]), each[0]))
    taken |= own
    return found


def _input_findings(probe: WiringProbe, channel: int) -> Iterator[Finding]:
    """Whether the tap, and the first port that the light meets, get as much as they should."""
    bench, chip = probe.bench, probe.chip
    rings, input_w = chip.column(channel), dbm_to_w(bench.light.power_dbm)
    first = chip.rings[rings[0]].monitor if rings else chip.channels[channel].output
    if chip.tap is None and rings and first not in bench.config.photodiodes:
        return
    bench.light.tune(probe.first_probes_nm())
    bench.light.on([channel])
    if chip.tap is not None and channel == 0 and bench.read_w([TAP])[0] < BRIGHT * bench.meters.floor_w(chip.tap, 0.01):
        yield Finding("dead", str(chip.tap), f"the tap ({chip.tap}) sees no light. Check its fibre.")
    read_w = float(probe.read_w(list(chip.ports)).sum())
    least_w = input_w * 10 ** (-(2 * chip.coupling_loss_db + _LOSS_MARGIN_DB) / 10)
    if not rings and read_w < BRIGHT * probe.dark_w:
        # The device may be a filter, whose output is dark at this wavelength.
        yield unchecked(f"at {bench.light.wavelengths_nm[channel]:g} nm, {no_light(chip, channel).message}")
    elif first in bench.config.photodiodes and chip.states("coupling_loss_db") and probe.dark_w < read_w < least_w:
        text = (
            f"{first}: the detectors read {format_power(read_w)} of the {format_power(input_w)} that goes in, far less "
            "than coupling_loss_db allows. Either the photodiode's gain is lower than its gain_v_per_a, or the fibres "
            "are badly coupled. Check the amplifier's gain switch."
        )
        yield Finding("gain" if rings else "note", str(first), text)


def _attenuator_findings(bench: Bench) -> Iterator[Finding]:
    """Measure each curve that the bench file lacks, and offer it for the file."""
    unknown = [port for port, entry in bench.config.voltage_attenuators.items() if entry.curve is None]
    if not unknown:
        return
    try:
        bench.light.on()
        bench.light.set_power_dbm(bench.light.power_span_dbm.high - 0.5)
    except ChipError as error:
        yield Finding("dead", str(unknown[0]), str(error))
        return
    for port in unknown:
        curve = bench.light.attenuator_curves[port]
        pairs = ", ".join(f"[{volts:.5g}, {db:.3f}]" for volts, db in curve)
        text = f"the attenuator on {port} reaches {curve[-1, 1]:.1f} dB. To skip measuring it each time, give it this"
        yield Finding("note", str(port), f"{text} in the bench file: curve: [{pairs}]")
