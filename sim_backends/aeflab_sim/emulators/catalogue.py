"""The emulator that stands behind each driver's name, found in the entry-point group ``aeflab.emulators``."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from aeflab.errors import InputError
from aeflab_sim.emulators.base import Emulator


@cache
def _entries() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="aeflab.emulators")}


def emulator_names() -> list[str]:
    return sorted(_entries())


def find_emulator(driver: str) -> type[Emulator]:
    if (entry := _entries().get(driver)) is None:
        raise InputError(
            f"the simulator has no emulator for the driver '{driver}'. Give the instrument a stand_in from: "
            f"{', '.join(emulator_names())}. Or register an emulator under the entry-point group aeflab.emulators."
        )
    try:
        found = entry.load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"the emulator '{driver}' does not load: {error}. Install its package again.") from error
    if not (isinstance(found, type) and issubclass(found, Emulator)):
        raise InputError(f"the emulator '{driver}' is not a subclass of Emulator. Correct its entry point.")
    return found
