"""The figures of a sweep, calibration, softmax or tracking run, as rows of text for a terminal or a page."""

from collections.abc import Callable, Mapping
from typing import Any

from aeflab.records.runs import Run

Table = tuple[list[str], list[list[str]]]

_RESTORED = {"held": "it still held", "trimmed": "trimmed", "realigned": "the rings were lost, and aligned again"}


def percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%" if fraction < 1 else f"{100 * fraction:.0f}%"


def _spread(errors: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {percent(value)}" for name, value in errors.items())


def _probes(channels: list[Mapping[str, float]]) -> str:
    return ", ".join(f"{channel['probe_nm']:.4f}" for channel in channels) + " nm"


_FACTS: list[tuple[str, str, Callable[[Any], str]]] = [
    ("port", "Port", str),
    ("fsr_nm", "FSR", "{:.4f} nm".format),
    ("family", "Family", str),
    ("range_l", "Logit range L", "{:g}".format),
    ("channels", "Probe", _probes),
    ("max_rel_error", "Max relative error, measured", percent),
    ("true_max_rel_error", "Max relative error, true", percent),
    (
        "low_power_error",
        "Added at a tenth of the power",
        lambda error: percent(error) if error else "nothing measurable",
    ),
    ("design_error", "Error of the design", percent),
    ("worst_max_rel_error", "Worst error, from the trims", percent),
    ("true_worst_max_rel_error", "Worst error, true", percent),
    ("true_untracked_max_rel_error", "Worst error if untracked, true", percent),
    ("tolerance", "Tolerance", percent),
    ("limited_by", "Limited by", "the {}".format),
    ("restored", "Calibration", _RESTORED.__getitem__),
    ("rows_done", "Rows", str),
    ("row_error", "Row error", _spread),
    ("open_loop_row_error", "Row error, open loop", _spread),
    ("unsettled_rows", "Unsettled rows", str),
    ("trims", "Trims", str),
    ("realignments", "Times the rings were lost", str),
    ("trimming_fraction", "Time spent trimming", percent),
    ("bench_seconds", "Bench time", "{:.0f} s".format),
]


def facts(run: Run, result: Mapping[str, Any]) -> list[tuple[str, str]]:
    kind = "simulated" if run.summary.get("simulated") else "real instruments"
    found = [(label, text(result[key])) for key, label, text in _FACTS if result.get(key) is not None]
    return [("Chip", f"{run.summary.get('chip')} ({kind})"), *found]


def details(result: Mapping[str, Any]) -> Table | None:
    """A row for each ring or resonance, where the run has them."""
    if "resonances" in result:
        rows = [
            [f"{r['wavelength_nm']:.4f}", f"{r['q_loaded']:.0f}", _fixed(r["extinction_db"], 1), ", ".join(r["flags"])]
            for r in result["resonances"]
        ]
        return (["wavelength (nm)", "loaded Q", "extinction (dB)", "flags"], rows) if rows else None
    if not isinstance(result.get("rings"), list):
        return None
    header = ["ring", "heater (V)", "bias (V)", "gain (V)", "a", "b", "pm/V"]
    return header, [[str(number), *_ring_cells(ring)] for number, ring in enumerate(result["rings"], start=1)]


def _ring_cells(ring: Mapping[str, Any]) -> list[str]:
    line = ring.get("line") or {}
    fitted = [_with_sd(ring, "a", 4), _with_sd(ring, "b", 5), _with_sd(line, "pm_per_v", 2)]
    return [*(f"{ring[key]:.4f}" for key in ("heater_v", "bias_v", "gain_v")), *fitted]


def _with_sd(values: Mapping[str, Any], key: str, digits: int) -> str:
    return "" if values.get(key) is None else f"{values[key]:.{digits}f} +- {values[f'{key}_sd']:.{digits}f}"


def _fixed(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:.{digits}f}"
