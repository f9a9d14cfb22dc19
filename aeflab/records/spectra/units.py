"""The units of an axis and of a power trace: from the caller, else from the name, else from the values."""

import math
import re
import unicodedata

import numpy as np
from scipy.constants import speed_of_light

from aeflab.arrays import FloatArray
from aeflab.errors import InputError

# A wavelength in nm is the value times its factor or, for a frequency, the factor over the value.
_LENGTHS = {"m": 1e9, "um": 1e3, "nm": 1.0, "pm": 1e-3, "angstrom": 0.1}
_FREQUENCIES = {
    "THz": speed_of_light * 1e-3,
    "GHz": speed_of_light,
    "MHz": speed_of_light * 1e3,
    "Hz": speed_of_light * 1e9,
    "rad/s": 2e9 * math.pi * speed_of_light,
    "cm-1": 1e7,
}
AXIS_UNITS = (*_LENGTHS, *_FREQUENCIES)
_WATTS = {"W": 1.0, "mW": 1e-3, "uW": 1e-6, "nW": 1e-9, "pW": 1e-12}
POWER_UNITS = ("dB", "dBm", "loss-dB", *_WATTS, "linear")
INVERTED = "inverted volts"  # Some photodiode amplifiers go negative with light.

_LIGHT_NM = (200.0, 20_000.0)
_USUAL_NM = (400.0, 2600.0)  # With no unit stated, only one unit puts a value in this range.
_SYNONYMS = {"micron": "um", "microns": "um", "meters": "m", "metres": "m", "watt": "W", "watts": "W", "lin": "linear"}
_SYNONYMS |= dict.fromkeys(("v", "mv", "volts", "au", "counts"), "linear")
_WAVELENGTH = re.compile(r"wave ?len|wellenl|longueur|\blambda|\blam\b|\bwl|\bwvl|\bwav(es?|el)?\b|\u03bb|\u6ce2\u957f")
_FREQUENCY = re.compile(r"\bfreq|wave ?number|\bomega\b|\bnu\b")
_POWER = re.compile(
    r"power|\bpwr|transm|intens|thr(ough|u)|drop|signal|\bch(annel)?\b|\bdet\b|detector|\bil\b|loss|level"
)
_LOSS = re.compile(r"\bil\b|loss|atten")
_OTHER = re.compile(
    r"\b(time|timestamp|seconds|date|index|idx|points?|samples?|row|step|unnamed|temp|temperature|bias|heater|phase"
    r"|trig|trigger|delay|detuning|id)\b"
)
_NEVER_POWER = re.compile(r"\b(phase|pdl|pmd|dispersion|time domain)\b")
# What tells one trace from the next: "3 dBm", "V=2 V", "R10um", "Sample 2".
_SETTING = re.compile(
    r"(\w+ ?= ?-?|(?<![A-Za-z\d]))\d+(\.\d+)? ?(dBm?|[mun]?W|[nu]m|m?V|mA|\W?[CK])\b|[A-Za-z]\d+(\.\d+)?[nu]m\b"
    r"|\b(?i:sample|step) ?\d+"
)


def _words(name: str) -> str:
    """A name in lower case with its parts spaced, and without settings such as "3 dBm"."""
    text = unicodedata.normalize("NFKC", name).replace("\u03bc", "u").replace("\u00c5", "angstrom")
    text = _SETTING.sub(" ", text.replace("_", " "))
    text = re.sub(r"(?<=[a-z]{2})(?=dB|(?!Bm)[A-Z][a-z])", " ", text).lower().replace("a.u.", " au ")
    return " ".join(re.findall(r"cm\^?-1|1/cm|rad/s|[^\W\d_]+", text)).replace("1/cm", "cm-1").replace("^", "")


def _stated(name: str, units: tuple[str, ...]) -> str | None:
    known = {unit.lower(): unit for unit in units} | {word: unit for word, unit in _SYNONYMS.items() if unit in units}
    return next((known[word] for word in reversed(_words(name).split()) if word in known), None)


def _leaf(name: str) -> str:
    """The last part of a path such as ``wavelength_sweep.power``, or the one before a mere ``values``."""
    name = re.sub(r"\.(values?|data)(?=$| \()", "", name)
    return re.split(r"(?<=[\w)]{2})\.(?=[A-Za-z]\w)", name)[-1]


def names_an_axis(name: str) -> bool:
    words = _words(_leaf(name))
    if _stated(_leaf(name), POWER_UNITS[:-1]):
        return False
    return bool(_WAVELENGTH.search(words) or _FREQUENCY.search(words) or _stated(words, ("nm", "um", "THz", "GHz")))


def names_a_power(name: str) -> bool:
    return bool(_POWER.search(_words(_leaf(name))) or _stated(_leaf(name), POWER_UNITS[:-1]))


def names_something_else(name: str) -> bool:
    words = _words(_leaf(name))
    if _NEVER_POWER.search(words):
        return True
    if _SETTING.search(_leaf(name).replace("_", " ")):
        return False
    return bool(_OTHER.search(words)) and not names_a_power(name) and not _WAVELENGTH.search(words)


def chosen_unit(unit: str | None, units: tuple[str, ...], what: str) -> str | None:
    """A caller's unit in its standard spelling."""
    found = [known for known in units if unit and known.lower() == unit.lower().replace("\u00b5", "u")]
    if unit is not None and not found:
        raise InputError(f"{unit!r} is not a known {what}. Choose from {', '.join(units)}.")
    return found[0] if found else None


def to_nm(values: FloatArray, unit: str) -> FloatArray:
    with np.errstate(divide="ignore", over="ignore"):
        return values * _LENGTHS[unit] if unit in _LENGTHS else _FREQUENCIES[unit] / values


def axis_unit(name: str, typical: float, chosen: str | None) -> tuple[str, str] | None:
    """The unit that makes a typical value into light, and how it is known."""

    def is_light(unit: str, limits: tuple[float, float]) -> bool:
        return limits[0] <= float(to_nm(np.array(typical), unit)) <= limits[1]

    if chosen:
        return (chosen, "as given") if is_light(chosen, _LIGHT_NM) else None
    stated = _stated(_leaf(name), AXIS_UNITS)
    if stated and is_light(stated, _LIGHT_NM):
        return stated, "as the file says"
    if stated in _FREQUENCIES and typical < 1e5:
        return None  # A detuning or a radio frequency, whose size could pass for another unit's.
    words = _words(_leaf(name))
    lengths, frequencies = ("m", "um", "nm", "pm"), ("THz", "GHz", "MHz", "Hz")
    choices = (
        frequencies if _FREQUENCY.search(words) else lengths if _WAVELENGTH.search(words) else lengths + frequencies
    )
    fitting = [unit for unit in choices if is_light(unit, _USUAL_NM)]
    reason = f"judged by its values, though the file says {stated}" if stated else "judged by its values"
    return (fitting[0], reason) if fitting else None


def stated_power_unit(name: str, values: FloatArray) -> str | None:
    unit = _stated(_leaf(name), POWER_UNITS)
    if unit == "linear" and looks_like_db(values):
        return INVERTED if re.search(r"[(\[]m?V[)\]]", name) else None
    # Some instruments save a loss as a positive number of dB, and others call the negative transmission a loss.
    if unit in (None, "dB") and _LOSS.search(_words(_leaf(name))) and 1.0 < _typical(values) < 100.0:
        return "loss-dB"
    return unit


def preamble_power_unit(preamble: str) -> str | None:
    found = re.search(r"units?[\"' \t]*[:=,;\t](?:nm[,;\t])?[\"' \t]*(dbm|db|[munp]?w)\b", preamble, re.IGNORECASE)
    return chosen_unit(found[1], POWER_UNITS, "power unit") if found else None


def _typical(values: FloatArray) -> float:
    sample = values[:: max(1, values.size // 5000)]
    sample = sample[np.isfinite(sample)]
    return float(np.median(sample)) if sample.size else math.nan


def looks_like_db(values: FloatArray) -> bool:
    """Linear power is negative only by its noise or by a small offset."""
    finite = values[np.isfinite(values) & (np.abs(values) < 900.0)]
    if finite.size < max(3, 0.5 * np.count_nonzero(np.isfinite(values))):
        return False
    low, middle, high = float(finite.min()), _typical(finite), float(finite.max())
    noise = float(np.abs(np.diff(finite)).mean())
    if high > 40.0 or low > -0.05:
        return False
    if middle < -3.0 * noise and (middle < -1.0 or high < 0.25 * -low):
        return True
    return low < -8.0 * noise and high < (10.0 if low < -0.5 else 0.25) * -low


def to_linear(values: FloatArray, unit: str) -> FloatArray:
    """Watts where the unit says how many, else a linear ratio. An instrument's over-range code becomes NaN."""
    if unit in ("dB", "dBm", "loss-dB"):
        level_db = -values if unit == "loss-dB" else values
        with np.errstate(under="ignore"):
            return 10.0 ** (np.where(level_db < 200.0, level_db, np.nan) / 10.0) * (1e-3 if unit == "dBm" else 1.0)
    return np.where(np.abs(values) < 1e30, values, np.nan) * (-1.0 if unit == INVERTED else _WATTS.get(unit, 1.0))
