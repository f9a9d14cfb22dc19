"""``aeflab init``"""

import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aeflab_cli.console import RACK_PANEL, JsonOption, show

if TYPE_CHECKING:
    from aeflab.bench.template.equipment import Equipment

PANEL = RACK_PANEL

_QUESTIONS = {
    "laser": "Which laser do you have?",
    "detector": "What reads the light: a power meter, or photodiodes on a DAQ card or an oscilloscope?",
    "attenuator": "Which attenuator? ('voltage' is one that a voltage source drives.)",
    "electrodes": "What drives the electrodes?",
    "heaters": "What drives the heaters?",
    "tec": "Which temperature controller?",
}


def _driver(what: str) -> Any:
    return typer.Option(metavar="DRIVER", help=what)


def command(
    file: Annotated[Path, typer.Argument(help="The file to write. It must not exist yet.")] = Path("bench.yaml"),
    rings: Annotated[
        int | None, typer.Option(metavar="N", help="The number of rings in the cascade, from 0. By default 5.")
    ] = None,
    rack: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Start from a whole rack: reference, second, daq, mainframe or scope."),
    ] = None,
    laser: Annotated[str | None, _driver("The laser.")] = None,
    detector: Annotated[
        str | None, _driver("A power meter, or the DAQ card or oscilloscope with the photodiodes.")
    ] = None,
    attenuator: Annotated[str | None, _driver("The attenuator, 'voltage' for a voltage-driven one, or 'none'.")] = None,
    electrodes: Annotated[str | None, _driver("The electrodes' voltage source, or 'none'.")] = None,
    heaters: Annotated[str | None, _driver("The heaters' voltage source, or 'none'.")] = None,
    tec: Annotated[str | None, _driver("The temperature controller, or 'none'.")] = None,
    monitors: Annotated[bool | None, typer.Option(help="Whether each ring's through port has a detector.")] = None,
    tap: Annotated[bool | None, typer.Option(help="Whether a tap on the input has a detector.")] = None,
    interferometer: Annotated[bool | None, typer.Option(help="Whether an interferometer measures the sweeps.")] = None,
    ask: Annotated[
        bool | None, typer.Option(help="Ask what the lab has. By default in a terminal, with no flags.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write a commented bench file for what your lab has, with a list of the cables that it needs.

    Name the instruments that you have, and the rest are left out. With none named, it is the reference rack.

    Example: aeflab init bench.yaml --laser santec-tsl550 --detector ni-daqmx --rings 1
    """
    from aeflab.bench.template.equipment import RACKS, Equipment
    from aeflab.bench.template.layout import Layout
    from aeflab.bench.template.text import require_new, wiring_list, write_template
    from aeflab.errors import InputError
    from aeflab.files.documents import suggestion

    require_new(file)
    parts = dict(zip(_QUESTIONS, (laser, detector, attenuator, electrodes, heaters, tec), strict=True))
    flags = {**parts, "rings": rings, "monitors": monitors, "tap": tap, "interferometer": interferometer}
    given: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    if rack is not None and rack.lower() not in RACKS:
        raise InputError(f"there is no rack '{rack}'. {suggestion(rack, list(RACKS))}")
    equipment = RACKS[rack.lower()] if rack else Equipment() if any(parts.values()) else RACKS["reference"]
    if rings == 0:
        equipment = replace(equipment, electrodes="none", heaters="none")
    equipment = replace(equipment, **given)
    if ask or (ask is None and sys.stdin.isatty() and not (given or rack or as_json)):
        equipment = _ask(equipment, set(given))
    layout = Layout(equipment.checked())
    schema, cables = write_template(file, layout), wiring_list(layout)
    lines = [f"Wrote {file}, and {schema.name} for your editor. It expects these cables:", ""]
    lines += [f"  {line}" for line in cables]
    lines += ["", f"Put in your addresses and limits, then run: aeflab doctor --bench {file}"]
    result = {"bench": file.resolve(), **asdict(layout.equipment), "schema": schema.resolve(), "wiring": cables}
    show(result, "\n".join(lines), as_json=as_json)


def _ask(equipment: "Equipment", settled: set[str]) -> "Equipment":
    """The questions go to standard error, so that they stay out of any JSON."""
    from aeflab.bench.template.equipment import MAX_RINGS

    answers = asdict(equipment)
    while "rings" not in settled:
        answers["rings"] = typer.prompt(f"How many rings, 0 to {MAX_RINGS}?", equipment.rings, type=int, err=True)
        if 0 <= answers["rings"] <= MAX_RINGS:
            break
    for part in _QUESTIONS:
        if part in ("electrodes", "heaters") and not answers["rings"]:
            answers[part] = "none"
        elif part not in settled:
            answers[part] = _ask_for_driver(part, answers[part])
    questions = {"tap": "Is there a detector on a tap of the input?"}
    if answers["rings"]:
        questions["monitors"] = "Is there a detector on each ring's through port?"
    if replace(equipment, **answers).has_photodiodes:
        questions["interferometer"] = "Is there a fibre interferometer, to measure the sweeps?"
    for key, question in questions.items():
        if key not in settled:
            answers[key] = typer.confirm(question, answers[key], err=True)
    return replace(equipment, **answers)


def _ask_for_driver(part: str, default: str) -> str:
    from aeflab.bench.template.equipment import checked_choice, choices
    from aeflab.errors import InputError

    known = {str(number): name for number, name in enumerate(choices(part), start=1)}
    typer.echo("\n".join(["", _QUESTIONS[part], *(f"  {number}. {name}" for number, name in known.items())]), err=True)
    while True:
        answer = typer.prompt("Number or name", default, err=True)
        try:
            return checked_choice(part, known.get(answer.strip(), answer))
        except InputError as error:
            typer.echo(str(error), err=True)
