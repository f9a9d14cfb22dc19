"""Reading and writing bench files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aeflab.bench.config import FORMAT_VERSION, BenchConfig
from aeflab.bench.registry import backend_names, find_backend
from aeflab.bench.wiring import wiring_problems
from aeflab.errors import InputError
from aeflab.records.documents import Document, Problem, dump_document, read_document


def load_bench(source: str | Path) -> BenchConfig:
    """Read and check a bench file, or a virtual bench such as ``sim:high-q,rings=5``. Connects to nothing."""
    name, colon, spec = str(source).strip().partition(":")
    if colon and name.lower() in backend_names():
        backend = find_backend(name)
        section = backend.parse_spec(spec)
        assert backend.section is not None
        return config_from(Document(str(source), {"backend": name.lower(), backend.section[0]: section}), str(source))
    path = Path(source)
    if not path.exists():
        raise InputError(f"{source}: no such bench file. Give a path, or a virtual bench such as sim:high-q,rings=5.")
    return config_from(read_document(path), str(path.resolve()))


def config_from(document: Document, source: str) -> BenchConfig:
    document.check_format("bench file", FORMAT_VERSION)
    data = dict(document.data)
    if reserved := list(_reserved_keys(data)):
        raise document.error(reserved)
    try:
        backend = find_backend(str(data.setdefault("backend", "sim" if "virtual" in data else "visa")))
    except InputError as error:
        raise document.error([(("backend",), str(error))]) from None
    if backend.section is not None:
        key, model = backend.section
        section = document.validate(model, data.pop(key, None) or {}, (key,))
        data = {**_over_defaults(data, backend.defaults(section)), "backend_section": section}
    config = document.validate(BenchConfig, {**data, "source": source})
    if problems := list(wiring_problems(config)):
        raise document.error(problems)
    return config


def dump_bench(config: BenchConfig) -> str:
    """A complete bench file, with every default written out."""
    data = config.model_dump(mode="json", exclude_none=True)
    if (section := find_backend(config.backend).section) is not None:
        data[section[0]] = config.backend_section.model_dump(mode="json", exclude_none=True)
    return dump_document(data)


def _reserved_keys(data: dict[str, Any]) -> Iterator[Problem]:
    for key, info in BenchConfig.model_fields.items():
        if info.exclude and key in data:
            yield (key,), "unknown key. Remove it"


def _over_defaults(data: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    merged = {**defaults, **data}
    for key in ("chip", "limits"):
        if key in defaults and isinstance(data.get(key), dict):
            merged[key] = {**defaults[key], **data[key]}
    return merged
