"""What a check of a rack finds."""

from dataclasses import dataclass
from typing import Literal

from aeflab.benchfile.schema import ChipConfig, Port

Kind = Literal[
    "file", "busy", "connection", "channel", "limit", "clock", "instrument", "light", "trigger", "gain", "resistance",
    "swapped", "dead", "reversed", "polarity", "note", "unchecked",
]  # fmt: skip


@dataclass(frozen=True)
class Finding:
    kind: Kind
    about: str
    """An instrument or one of its channels, where there is one to name."""
    message: str

    @property
    def is_problem(self) -> bool:
        return self.kind not in ("polarity", "note", "unchecked")


def dead(port: Port, purpose: str, ring: int) -> Finding:
    return Finding(
        "dead",
        str(port),
        f"ring {ring + 1}: its {purpose} ({port}) is dead: that channel does not move the ring. Check the cable and "
        "the probe or bond wire, and that it is not plugged into a channel that the bench file leaves out.",
    )


def dark_port(port: Port, what: str, source: str) -> Finding:
    text = f"{what} ({port}) is dead: it sees none of the light of {source}. Check its fibre."
    return Finding("dead", str(port), text)


def swapped(ring: int, purpose: str, wired: Port, found: Port) -> Finding:
    text = f"ring {ring + 1}: its {purpose} is swapped: it is on {found}, and the bench file says {wired}."
    return Finding("swapped", str(wired), f"{text} Move the cable, or correct the bench file.")


def reversed_electrode(chip: ChipConfig, port: Port, ring: int, otherwise: str = "") -> Finding:
    """A problem only where one drive must suit every ring. Elsewhere calibration measures each ring's sign."""
    text = f"ring {ring + 1}: its electrode ({port}) is reversed: positive volts move the ring to the blue{otherwise}."
    if chip.trimmed is not None:
        return Finding("reversed", str(port), f"{text} A trimmed chip's drive needs the red: exchange its two leads.")
    return Finding("polarity", str(port), f"{text} Calibration allows for that.")


def no_light(chip: ChipConfig, channel: int) -> Finding:
    text = f"no light on channel {channel + 1}. Check the laser, the fibres and their coupling to the chip."
    return Finding("light", str(chip.channels[channel].laser), text)


def unchecked(message: str) -> Finding:
    return Finding("unchecked", "", message)
