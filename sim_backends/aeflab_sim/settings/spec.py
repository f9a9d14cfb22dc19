"""The short form of a virtual bench: ``high-q,rings=5,seed=3``."""

import re
from typing import Any, get_args

from aeflab.errors import InputError
from aeflab.files.documents import suggestion
from aeflab_sim.settings.virtual import Preset, VirtualSettings

_PORT_LISTS = ("reversed", "disconnected")
_FILE_ONLY = ("per_ring", "faults")


def parse_spec(spec: str) -> dict[str, Any]:
    """The ``virtual`` section that ``spec`` stands for. Its values are still text, for the model to check."""
    section: dict[str, Any] = {}
    rings: dict[int, dict[str, Any]] = {}
    for option in filter(None, (part.strip() for part in spec.split(","))):
        key, value = _key_and_value(spec, option)
        target = section
        if of_ring := re.fullmatch(r"ring([0-9]{1,4})\.(\w+)", key):
            target, key = rings.setdefault(int(of_ring[1]), {"ring": int(of_ring[1])}), of_ring[2]
        elif key in _FILE_ONLY:
            raise InputError(f"sim:{spec}: '{key}' is a list. Give it in the 'virtual' section of a bench file.")
        if key in target:
            raise InputError(f"sim:{spec}: '{key}' is given twice. Keep one.")
        ports = value.split("+")
        target[key] = ports if key in _PORT_LISTS else [ports] if key == "swapped" else value.lower()
    return {**section, "per_ring": list(rings.values())} if rings else section


def _key_and_value(spec: str, option: str) -> tuple[str, str]:
    key, equals, value = (part.strip() for part in option.partition("="))
    key = key.lower()
    if equals:
        return key.replace("-", "_"), value
    if key in get_args(Preset):
        return "preset", key
    if key in VirtualSettings.model_fields:
        raise InputError(f"sim:{spec}: '{key}' needs a value. Write {key}=VALUE.")
    advice = suggestion(key, get_args(Preset))
    raise InputError(f"sim:{spec}: there is no preset '{option}'. {advice} Options are written as rings=5.")
