"""A check of a bench file against its rack, which finds all problems at once and moves nothing."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from aeflab.bench.backend import Backend
from aeflab.bench.bench import Bench, open_bench
from aeflab.bench.control.sources import Bank
from aeflab.bench.doctor.findings import Finding
from aeflab.bench.doctor.wiring import check_wiring
from aeflab.bench.loading.load import read_bench
from aeflab.bench.rack import Rack
from aeflab.bench.role_table import uses
from aeflab.bench.roles import Laser, ListSource, SlewedSource, SweptLaser, Tec, TimedLaser
from aeflab.bench.safety.recovery import banks_of, loose_rack
from aeflab.benchfile.schema import BenchConfig, Port
from aeflab.errors import BenchBusyError, InputError, InstrumentError, LimitError

_EXAMPLE_ADDRESS = re.compile(r"::192\.0\.2\.[0-9]+::")


@dataclass
class Diagnosis:
    findings: list[Finding] = field(default_factory=list)
    identities: dict[str, str | None] = field(default_factory=dict)
    """None for an instrument that was not reached."""

    @property
    def problems(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.is_problem]

    @property
    def notes(self) -> list[Finding]:
        return [finding for finding in self.findings if not finding.is_problem]


def diagnose(
    source: str | Path | BenchConfig,
    *,
    wiring: bool = False,
    zero: bool = False,
    backend: Backend | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Diagnosis:
    """With ``wiring``, a bench that has no other problem then has each channel driven in turn, and ends safe.

    With ``zero``, its light is switched off and its meters are zeroed first.
    """
    diagnosis = Diagnosis()
    try:
        config, problems = (source, []) if isinstance(source, BenchConfig) else read_bench(source)
        diagnosis.identities = dict.fromkeys(config.instruments)
        diagnosis.findings += [Finding("file", "", problem) for problem in problems]
        diagnosis.findings += _file_notes(config)
        _look(config, backend, diagnosis)
    except InputError as error:
        diagnosis.findings += [Finding("file", "", line) for line in str(error).splitlines()]
    except BenchBusyError as error:
        diagnosis.findings.append(Finding("busy", "", str(error)))
    if (wiring or zero) and diagnosis.problems:
        what = "the wiring is not checked" if wiring else "nothing is zeroed"
        diagnosis.findings.append(Finding("unchecked", "", f"{what} until the problems are solved."))
    elif wiring or zero:
        with open_bench(config, backend=backend) as bench:
            diagnosis.findings += _zero(bench) if zero else []
            diagnosis.findings += check_wiring(bench, progress) if wiring else []
    return diagnosis


def _zero(bench: Bench) -> list[Finding]:
    bench.light.off()
    zeroed = bench.zero_detectors()
    names = dict.fromkeys(port.instrument for port in bench.chip.ports.values())
    outcomes = {name: "zeroed with the light off" if name in zeroed else "its driver cannot zero it" for name in names}
    return [Finding("note", name, f"{name}: {outcome}.") for name, outcome in outcomes.items()]


def _file_notes(config: BenchConfig) -> Iterator[Finding]:
    chip = config.chip
    if any(ring.heater for ring in chip.rings) and not chip.states("heater_ohm"):
        text = f"chip.heater_ohm is left out, so the heaters' limits take it as {chip.heater_ohm:g}. Measure it."
        yield Finding("note", "", text)
    if chip.has_heaters and not chip.temperature_controlled:
        yield Finding("note", "", "no TEC holds the chip, so its rings will follow the room's temperature.")
    inputs = {use.port for use in uses(config) if use.role == "input"}
    for port in config.photodiodes:
        if port not in inputs:
            yield Finding("note", str(port), f"{port} is listed under photodiodes, but the chip does not use it.")
    if chip.interferometer is not None and not {chip.interferometer.detector, *chip.ports.values()} <= inputs:
        text = "the interferometer serves only sweeps in which it and every port are on voltage inputs."
        yield Finding("note", str(chip.interferometer.detector), text)


def _look(config: BenchConfig, backend: Backend | None, diagnosis: Diagnosis) -> None:
    findings = diagnosis.findings
    addressed = config.instruments if config.backend == "visa" else {}
    examples = [name for name, entry in addressed.items() if _EXAMPLE_ADDRESS.search(entry.resource)]
    for name in examples:
        text = f"{name}: {config.instruments[name].resource} is an example address. Put the instrument's own there."
        findings.append(Finding("connection", name, text))
    with loose_rack(config, backend, without=examples) as (rack, unusable):
        said = "\n".join(finding.message for finding in findings)
        findings += [Finding("file", name, f"{name}: {cause}") for name, cause in unusable.items() if cause not in said]
        findings += [Finding("connection", name, str(error)) for name, error in rack.connect().items()]
        diagnosis.identities.update({name: str(identity) for name, identity in rack.identities.items()})
        findings += [Finding("channel", "", problem) for problem in rack.missing_channels()]
        if problem := rack.clock_problem():
            findings.append(Finding("clock", "", problem))
        for name in rack.identities:
            try:
                findings.extend(_instrument_findings(rack, name))
            except InstrumentError as error:
                findings.append(Finding("instrument", name, str(error)))


def _instrument_findings(rack: Rack, name: str) -> Iterator[Finding]:
    instrument = rack.instruments[name]
    if rack.config.instruments[name].triggers_meters and not isinstance(
        instrument, SweptLaser | TimedLaser | ListSource
    ):
        yield Finding("note", name, f"{name}: it sends no triggers, so triggers_meters has no effect.")
    if isinstance(instrument, Laser):
        yield from _laser_findings(rack, instrument)
    elif isinstance(instrument, Tec):
        yield from _tec_findings(rack, instrument)
    for bank in banks_of(rack):
        if bank.name == name and set(bank.channels) <= set(instrument.channels):
            yield from _source_findings(rack, bank)
    if not isinstance(instrument, Tec) and all(use.port.instrument != name for use in uses(rack.config)):
        yield Finding("note", name, f"{name}: the chip is wired to none of its channels.")
    rack.call(name, instrument.check)


def _laser_findings(rack: Rack, laser: Laser) -> Iterator[Finding]:
    chip, name, most_dbm = rack.config.chip, laser.name, rack.config.limits.laser_max_dbm
    if (least_dbm := laser.power_span_dbm.low) > most_dbm:
        text = f"its lowest power, {least_dbm:g} dBm, is above laser_max_dbm, {most_dbm:g}. Raise that limit"
        yield Finding("limit", name, f"{name}: {text}, or use a weaker laser.")
    span = laser.wavelength_span_nm
    wanted_nm = {c.probe_nm or c.resonance_nm or chip.resonance_nm for c in chip.channels if c.laser.instrument == name}
    for wavelength_nm in sorted(each for each in wanted_nm if each not in span):
        text = f"it tunes from {span.low:g} to {span.high:g} nm, and the chip needs {wavelength_nm:g} nm"
        yield Finding("limit", name, f"{name}: {text}. Correct the bench file, or use another laser.")
    for channel in laser.channels:
        if rack.call(name, partial(laser.output, channel)):
            power_dbm = rack.call(name, partial(laser.power_dbm, channel))
            yield _live(Port(name, channel), f"on at {power_dbm:g} dBm", beyond=power_dbm > most_dbm + 0.05)


def _source_findings(rack: Rack, bank: Bank) -> Iterator[Finding]:
    name, source, limit, purpose = bank.name, bank.source, bank.group.limit_v, bank.group.purpose
    span, slack_v = source.voltage_span_v, source.readback_tolerance_v
    if span.low > limit.low + slack_v or span.high < limit.high - slack_v:
        text = f"it gives {span.low:g} to {span.high:g} V, less than the {purpose} limits allow, so its own range holds"
        yield Finding("note", name, f"{name}: {text}.")
    if isinstance(source, SlewedSource):
        try:
            rack.call(name, partial(source.limit_slew, bank.channels, bank.group.slew_v_per_s))
        except LimitError as error:
            yield Finding("limit", name, str(error))
    for channel, level_v in zip(bank.channels, bank.read_back_v().tolist(), strict=True):
        if abs(level_v) > slack_v:
            beyond = not limit.low - slack_v <= level_v <= limit.high + slack_v
            yield _live(Port(name, channel), f"at {level_v:.3f} V", beyond=beyond)


def _live(port: Port, state: str, *, beyond: bool) -> Finding:
    if beyond:
        return Finding("limit", str(port), f"{port} is {state}, beyond the bench file's limit. Run 'aeflab safe'.")
    return Finding("note", str(port), f"{port} is {state}. 'aeflab safe' turns it off.")


def _tec_findings(rack: Rack, tec: Tec) -> Iterator[Finding]:
    limits, name = rack.config.limits, tec.name
    values_c = {"the stage": rack.call(name, tec.temperature_c)}
    if rack.call(name, tec.output):
        values_c["its set point"] = rack.call(name, tec.setpoint_c)
    for what, value_c in values_c.items():
        if not limits.temperature_min_c <= value_c <= limits.temperature_max_c:
            span = f"{limits.temperature_min_c:g} to {limits.temperature_max_c:g} C"
            text = f"{what} is at {value_c:.2f} C, outside the limits, {span}. Check the controller and its sensor"
            yield Finding("limit", name, f"{name}: {text}.")
