"""The unit that a name carries: ``Power (W)``, ``Extinction dB``, ``wavelength_nm`` or ``tuning_pm_per_v``."""

import re

_SYMBOLS = (
    "nm",
    "pm",
    "um",
    "W",
    "mW",
    "uW",
    "V",
    "mV",
    "A",
    "mA",
    "s",
    "ms",
    "h",
    "dB",
    "dBm",
    "K",
    "Hz",
    "GHz",
    "cm",
)
_UNITS = {symbol.lower(): symbol for symbol in _SYMBOLS} | {"c": "degC", "ohm": "ohm", "seconds": "s"}
_BRACKETED = re.compile(r"[(\[]([^()\[\]]+)[)\]]\s*$")


def unit_of(name: str) -> str:
    """An empty text for a ratio, a count or a name that gives no unit."""
    if bracketed := _BRACKETED.search(name):
        return bracketed[1]
    words = [word for word in re.split(r"[_ ]+", name.lower()) if word not in ("ci95", "sd")]
    # The first word says what it is, so the paper's a and C are no amperes and degrees.
    if len(words) < 2 or words[-1] not in _UNITS:
        return ""
    if words[-2] != "per":
        return _UNITS[words[-1]]
    return f"{_UNITS.get(words[-3], '1') if len(words) > 3 else '1'}/{_UNITS[words[-1]]}"


def identifiers(names: list[str]) -> list[str]:
    """Distinct names that MATLAB, NetCDF and Python all take: ``Power (W)`` becomes ``power_w``."""
    found: list[str] = []
    for name in names:
        stem = re.sub(r"[^a-z0-9]+", "_", name.lower().replace("/", " per ")).strip("_")[:56]
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        found.append(next(each for k in range(len(names)) if (each := f"{stem}_{k + 1}" if k else stem) not in found))
    return found
