"""The public names, as docs/api.md lists them."""

import importlib
import re
from dataclasses import dataclass
from pathlib import Path

API_PAGE = Path(__file__).resolve().parents[1] / "api.md"
_ROW = re.compile(r"^\| `(aeflab[\w.]*)` \| (.*) \|$", re.MULTILINE)


@dataclass(frozen=True)
class PublicName:
    module: str
    name: str

    @property
    def value(self):
        return getattr(importlib.import_module(self.module), self.name)

    def __str__(self):
        return f"{self.module}.{self.name}"


def public_names():
    rows = _ROW.findall(API_PAGE.read_text(encoding="utf-8"))
    return [PublicName(module, name) for module, names in rows for name in re.findall(r"`(\w+)`", names)]
