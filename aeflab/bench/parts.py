"""Saying what a bench lacks for a job, before anything moves."""

from typing import Literal

from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError

Part = Literal["rings", "electrodes", "heaters", "monitors", "an electrode", "a heater", "a monitor", "tec", "tap"]
"""A plural means on every ring, and "a heater" on at least one."""

_RINGS_LISTED = 8


def lacking(config: BenchConfig, *parts: Part) -> list[str]:
    """Say which of these parts the bench does not have.

    Parameters
    ----------
    config, *parts
        As for ``require_parts``.

    Returns
    -------
    list of str
        A phrase for each, such as "a heater on ring 2 (chip.rings)". Empty if it has them all.

    Examples
    --------
    >>> from aeflab import load_bench
    >>> lacking(load_bench("sim:high-q,rings=2,heaters=none"), "electrodes", "heaters")
    ['a heater on every ring (chip.rings)']
    """
    return list(dict.fromkeys(phrase for part in parts if (phrase := _lack(config, part))))


def require_parts(config: BenchConfig, job: str, *parts: Part) -> None:
    """Refuse a job that the bench is not equipped for. A procedure calls this in ``prepare``.

    Parameters
    ----------
    config : BenchConfig
        The bench.
    job : str
        What the message calls the job, such as "calibration".
    *parts : str
        "rings", "tec" or "tap"; "electrodes", "heaters" or "monitors" for one on every ring; "an electrode",
        "a heater" or "a monitor" for one on any ring.

    Raises
    ------
    InputError
        Naming everything that is missing, and where the bench file would have it.
    """
    if missing := lacking(config, *parts):
        raise InputError(
            f"{job} needs what this bench lacks: {'; '.join(missing)}. Nothing has moved. If the bench has these "
            "parts, add them to the bench file. 'aeflab sweep' needs only a laser and a detector."
        )


def _lack(config: BenchConfig, part: Part) -> str | None:
    chip = config.chip
    if part == "tec":
        return None if chip.temperature_controlled else "a TEC that holds the chip (instruments)"
    if part == "tap":
        return None if chip.tap else "a tap on the input (chip.tap)"
    if not chip.rings:
        return "rings (chip.rings)"
    if part == "rings":
        return None
    key = part.split()[-1].removesuffix("s")
    one = f"{'an' if key == 'electrode' else 'a'} {key}"
    without = [str(number) for number, ring in enumerate(chip.rings, start=1) if getattr(ring, key) is None]
    if len(without) == len(chip.rings):
        return f"{one} on {'at least one' if part == one else 'every'} ring (chip.rings)"
    if part == one or not without:
        return None
    listed = ", ".join(without[:_RINGS_LISTED]) + (" and others" if len(without) > _RINGS_LISTED else "")
    return f"{one} on ring{'s' * (len(without) > 1)} {listed} (chip.rings)"
