"""Reading and writing bench files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aeflab.bench.loading.checks import missing_limits, wiring_problems
from aeflab.bench.registry import backend_names, driver_names, find_backend
from aeflab.bench.role_table import instruments_playing
from aeflab.benchfile.schema import FIRST_GUESSES, FORMAT_VERSION, REQUIRED_LIMITS, BenchConfig, InstrumentConfig
from aeflab.errors import InputError
from aeflab.files.documents import Document, Problem, dump_document, read_document


def load_bench(source: str | Path) -> BenchConfig:
    """Read and check a bench file. This connects to nothing.

    Parameters
    ----------
    source : str or Path
        The file, or a virtual bench such as ``sim:high-q,rings=5``.

    Returns
    -------
    BenchConfig
        With the file's keys as its attributes.

    Raises
    ------
    InputError
        With every mistake in the file, each on its line.

    Examples
    --------
    >>> list(load_bench("sim:high-q,rings=2").chip.ports)
    ['output', 'through 1', 'through 2']
    """
    return config_from(*_document(source))


def read_bench(source: str | Path) -> tuple[BenchConfig, list[str]]:
    """A bench whose every entry is well formed, and a message for each place where they disagree."""
    document, origin = _document(source)
    config = _entries(document, origin)
    return config, str(document.error(wiring_problems(config))).splitlines()


def _document(source: str | Path) -> tuple[Document, str]:
    name, colon, spec = str(source).strip().partition(":")
    if colon and name.lower() in backend_names():
        backend = find_backend(name)
        section = backend.parse_spec(spec)
        assert backend.section is not None
        return Document(str(source), {"backend": name.lower(), backend.section[0]: section}), str(source)
    path = Path(source)
    if not path.exists():
        raise InputError(f"{source}: no such bench file. Give a path, or a virtual bench such as sim:high-q,rings=5.")
    return read_document(path), str(path.resolve())


def config_from(document: Document, source: str) -> BenchConfig:
    config = _entries(document, source)
    if problems := list(wiring_problems(config)):
        raise document.error(problems)
    return config


def _entries(document: Document, source: str) -> BenchConfig:
    document.check_format("bench file", FORMAT_VERSION)
    data = dict(document.data)
    if "step" in data and "bench" in data:
        raise InputError(f"{document.name}: this is a calibration, not a bench file. Give it as the calibration.")
    if reserved := list(_reserved_keys(data)):
        raise document.error(reserved)
    try:
        data["backend"] = _as_registered(
            str(data.get("backend", "sim" if "virtual" in data else "visa")), backend_names()
        )
        backend = find_backend(data["backend"])
    except InputError as error:
        raise document.error([(("backend",), str(error))]) from None
    if backend.section is not None:
        key, model = backend.section
        section = document.validate(model, data.pop(key, None) or {}, (key,))
        data = {**_over_defaults(data, backend.defaults(section)), "backend_section": section}
    config = document.validate(BenchConfig, {**data, "source": source})
    instruments = {name: _with_driver(entry, backend.takes_stand_ins) for name, entry in config.instruments.items()}
    config = config.model_copy(update={"instruments": instruments, "format": FORMAT_VERSION})
    if not config.chip.states("temperature_controlled") and not instruments_playing(config, "tec"):
        config = config.model_copy(update={"chip": config.chip.model_copy(update={"temperature_controlled": False})})
    if missing := list(missing_limits(config)):
        raise document.error(missing)
    return config


def _with_driver(entry: InstrumentConfig, use_stand_in: bool) -> InstrumentConfig:
    if use_stand_in and entry.stand_in is not None:
        entry = entry.model_copy(update={"driver": entry.stand_in, "options": {}, "stand_in": None})
    return entry.model_copy(update={"driver": _as_registered(entry.driver, driver_names())})


def _as_registered(name: str, known: list[str]) -> str:
    return name.strip().lower() if name not in known and name.strip().lower() in known else name


def dump_bench(config: BenchConfig) -> str:
    """A complete bench file. Defaults are written out, but a nominal value or a limit that was not stated is not."""
    required_limits = {key for keys in REQUIRED_LIMITS.values() for key in keys}
    unstated = {
        "chip": set(FIRST_GUESSES) - config.chip.model_fields_set,
        "limits": required_limits - config.limits.model_fields_set,
    }
    data = config.model_dump(mode="json", exclude_none=True, exclude=unstated)
    data = {key: value for key, value in data.items() if value != {}}
    if (section := find_backend(config.backend).section) is not None:
        data[section[0]] = config.backend_section.model_dump(mode="json", exclude_none=True)
    return dump_document(data)


def _reserved_keys(data: dict[str, Any]) -> Iterator[Problem]:
    for key, info in BenchConfig.model_fields.items():
        if info.exclude and key in data:
            yield (key,), "unknown key. Remove it"


def _over_defaults(data: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A chip section with its own name or wiring describes a chip, and what it leaves out is not known.

    One with neither only changes a few of the backend's values.
    """
    if isinstance(chip := data.get("chip"), dict) and chip.keys() & {"name", "channels"} and "chip" in defaults:
        unknown = FIRST_GUESSES - {"heater_ohm"}
        if "channels" in chip:
            unknown |= {"tap", "interferometer", "reference_line", "sweep_pulses"}
        defaults = {**defaults, "chip": {key: value for key, value in defaults["chip"].items() if key not in unknown}}
    if "instruments" in data and isinstance(chip, dict) and "channels" in chip:
        defaults = {key: value for key, value in defaults.items() if key not in ("photodiodes", "voltage_attenuators")}
        # The backend's own rings and sweep laser are of use only if the file has the instruments that they are on.
        if not isinstance(data["instruments"], dict) or not {"dac", "heaters"} <= data["instruments"].keys():
            defaults["chip"] = {k: v for k, v in defaults.get("chip", {}).items() if k not in ("rings", "sweep_laser")}
    merged = {**defaults, **data}
    for key in ("chip", "limits"):
        if key in defaults and isinstance(data.get(key), dict):
            merged[key] = {**defaults[key], **data[key]}
    return merged
