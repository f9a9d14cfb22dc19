"""The commented bench file for a layout, its wiring list, and the JSON Schema beside it."""

import json
import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from aeflab.bench.registry import driver_names
from aeflab.bench.role_table import ROLES
from aeflab.bench.template.equipment import VOLTAGE, drivers_playing
from aeflab.bench.template.layout import Layout
from aeflab.benchfile.json_schema import json_schema
from aeflab.benchfile.schema import FORMAT_VERSION, Port
from aeflab.errors import InputError
from aeflab.files.writing import write_atomically

SCHEMA_NAME = "aeflab-bench.schema.json"


def write_template(path: Path, layout: Layout) -> Path:
    """Write a new bench file, and the schema beside it. Returns the schema's path."""
    require_new(path)
    text, schema = bench_text(layout), path.with_name(SCHEMA_NAME)
    with path.open("x", encoding="utf-8") as file:
        file.write(text)
    write_atomically(schema, json.dumps(json_schema(driver_names()), indent=1))
    return schema


def require_new(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it, or choose another place.")
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists, and init never replaces a file. Choose another name.")
    if path.name == SCHEMA_NAME:
        raise InputError(f"{path} is the name of the schema that init writes too. Choose another name.")


def wiring_list(layout: Layout) -> list[str]:
    """Every fibre, wire and trigger cable, one to a line."""
    driven = layout.equipment.attenuator == VOLTAGE

    def detector(port: Port) -> str:
        return (
            f"photodiode -> {port.instrument} input {port.channel}" if layout.equipment.has_photodiodes else str(port)
        )

    path = [str(layout.laser)]
    path += ["coupler"] if layout.interferometer else []
    path += ["attenuator" if driven else str(layout.attenuator)] if layout.attenuator else []
    path += ["tap"] if layout.tap else []
    fibres = [" -> ".join([*path, "chip input"]), f"chip output -> {detector(layout.output)}"]
    fibres += [f"through port of ring {n} -> {detector(port)}" for n, port in enumerate(layout.monitors, 1) if port]
    fibres += [f"tap's weak arm -> {detector(layout.tap)}"] if layout.tap else []
    fibres += (
        [f"coupler's weak arm -> interferometer -> {detector(layout.interferometer)}"] if layout.interferometer else []
    )
    wires = [
        f"{port.instrument} output {port.channel} -> {part} of ring {number}"
        for part, ports in (("electrode", layout.electrodes), ("heater", layout.heaters))
        for number, port in enumerate(ports, start=1)
        if port
    ]
    if driven and layout.attenuator:
        wires.append(f"{layout.attenuator.instrument} output {layout.attenuator.channel} -> attenuator's control input")
    wires += ["tec -> the stage under the chip, and its sensor"] if layout.tec else []
    receivers = Counter(cable.split(" -> ")[1] for cable in layout.trigger_cables)
    triggers = [
        cable + (", through an OR gate" if receivers[cable.split(" -> ")[1]] > 1 else "")
        for cable in layout.trigger_cables
    ]
    kinds = {"fibre": fibres, "wire": wires, "trigger": triggers}
    return [f"{kind + ':':9}{line}" for kind, lines in kinds.items() for line in lines]


def bench_text(layout: Layout) -> str:
    parts = (_heading(layout), _instruments(layout), _accessories(layout), _chip(layout), _limits(layout))
    return "\n".join(line for part in parts for line in part) + "\n"


def _heading(layout: Layout) -> Iterator[str]:
    yield f"# yaml-language-server: $schema={SCHEMA_NAME}"
    yield "# A bench file for aeflab. Every number is bare: its unit is in its key."
    yield "# 1. Cable the bench as below, or edit this file to match your cables. Put in your addresses and limits."
    yield "# 2. aeflab doctor --bench FILE            checks every connection, and moves nothing"
    yield "# 3. aeflab doctor --bench FILE --wiring   drives each channel, to find wiring mistakes"
    yield "#"
    yield from (f"#   {line}" for line in wiring_list(layout))
    yield f"format: {FORMAT_VERSION}"
    yield "name: my bench"
    yield '# visa_library: "@ivi"  # for a vendor\'s VISA, which GPIB and USB usually need'


def _instruments(layout: Layout) -> Iterator[str]:
    yield "\n# The names are yours to choose. The drivers are:"
    for role in ROLES.values():
        first, rest = f"#   {role.plural:17}", "#" + " " * 20
        listed = ", ".join(drivers_playing(role.name))
        yield from textwrap.wrap(listed, 118, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)
    yield "# The addresses below are examples. A serial port may be written COM3, or /dev/ttyUSB0."
    if any(unit.triggers_meters is False for unit in layout.units.values()):
        yield "# Set triggers_meters to true once that instrument's trigger cables are in."
        yield "# Until then sweeps and scans may go step by step, which is slower."
    yield "instruments:"
    for name, unit in layout.units.items():
        entry = f'driver: {unit.driver}, resource: "{unit.resource}"'
        if unit.triggers_meters is not None:
            entry += f", triggers_meters: {str(unit.triggers_meters).lower()}"
        if unit.options:
            entry += f", options: {{{', '.join(f'{key}: {value}' for key, value in unit.options.items())}}}"
        yield f"  {name + ':':8} {{{entry}}}"


def _accessories(layout: Layout) -> Iterator[str]:
    if layout.equipment.has_photodiodes:
        yield "\n# Software cannot read an amplifier's gain switch: put in the gain as set, and its bandwidth."
        yield "# A 50 ohm input halves the gain and the saturation. Offsets are measured in the dark."
        yield "photodiodes:"
        entry = "{gain_v_per_a: 1510, responsivity_a_per_w: 1.05, bandwidth_hz: 1000000, saturation_v: 10}"
        yield from (f"  {port}: {entry}" for port in layout.detectors if port != layout.interferometer)
    if layout.equipment.attenuator == VOLTAGE:
        yield "\n# The drive stays between these two voltages. The curve between them is measured."
        yield "voltage_attenuators:"
        yield f"  {layout.attenuator}: {{bright_v: 0.0, dark_v: 5.0}}"


def _chip(layout: Layout) -> Iterator[str]:
    yield "\n# aeflab measures the rest. First guesses such as q_loaded and fsr_nm only save time."
    yield "chip:"
    yield "  name: my chip  # a calibration is tied to this name, so give each chip its own"
    yield "  # resonance_nm: 1550  # the wavelength to work near"
    if any(layout.heaters):
        yield "  heater_ohm: 600  # measure this: the limits of power and current are enforced through it"
    if layout.tec:
        yield "  temperature_c: 25.0"
    yield "  # A port is an instrument's name and its channel, numbered as on the instrument."
    if layout.tap:
        yield f"  tap: {layout.tap}"
    if layout.interferometer:
        yield f"  interferometer: {{detector: {layout.interferometer}, fsr_mhz: 1000}}  # put in your own spacing"
    yield "  channels:"
    yield f"    - {_ports(laser=layout.laser, attenuator=layout.attenuator, output=layout.output)}"
    if layout.equipment.rings:
        yield "  # In the order that the light meets them. Leave out any part that a ring lacks."
        yield "  rings:"
    for electrode, heater, monitor in zip(layout.electrodes, layout.heaters, layout.monitors, strict=True):
        yield f"    - {_ports(electrode=electrode, heater=heater, monitor=monitor)}"


def _ports(**ports: Port | None) -> str:
    return "{" + ", ".join(f"{key}: {port}" for key, port in ports.items() if port is not None) + "}"


def _limits(layout: Layout) -> Iterator[str]:
    yield "\n# Nothing in aeflab can pass these. They are examples: put in what YOUR chip survives."
    yield "limits:"
    yield f"  laser_max_dbm: {5.0 if layout.equipment.has_photodiodes else 10.0}"
    if any(layout.electrodes):
        yield "  electrode_max_v: 10.0  # plus and minus"
        yield "  electrode_slew_v_per_s: 1000"
    if any(layout.heaters):
        yield from ("  heater_max_v: 12.0", "  heater_max_w: 0.24", "  heater_slew_v_per_s: 200")
    if any(layout.electrodes) or any(layout.heaters):
        yield "  max_step_v: 1.0  # the largest step of a source that cannot ramp by itself"
    if layout.tec:
        yield from ("  temperature_min_c: 15.0", "  temperature_max_c: 45.0")
