"""What a fit says in words: what it left unfitted, why it found nothing, and how many families there are."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from aeflab.analysis.spectrum.finding.decimation import DecimatedTrace
from aeflab.analysis.spectrum.fitting.leftovers import Leftover, Reason
from aeflab.analysis.spectrum.results import Unfitted
from aeflab.arrays import FloatArray, IntArray
from aeflab.model.cascade import DB_PER_LOG

_MOST_NAMED = 6  # Places in one note. The list of unfitted features has them all.
_SHORTEST_RUN = 4
_FRINGE_GAP_WIDTHS = 30.0  # Fringes further apart than this belong to separate runs.


class Wording:
    """How a note writes a place and a distance on the axis."""

    def place(self, wavelength_nm: float) -> str:
        return f"{wavelength_nm:.4f} nm"

    def span(self, distance_nm: float, form: str = ".4f") -> str:
        return f"{distance_nm:{form}} nm"


def listed(leftovers: Sequence[Leftover]) -> list[Unfitted]:
    """One entry for each feature, but one for a whole run of fringes."""
    entries: list[Unfitted] = []
    runs: list[list[Unfitted]] = []
    for feature, reason in sorted(leftovers, key=lambda left: left[0].centre_nm):
        window_nm = (feature.centre_nm - feature.width_nm / 2, feature.centre_nm + feature.width_nm / 2)
        entry = Unfitted(feature.centre_nm, 1e3 * feature.width_nm, feature.depth_db, window_nm, reason.value)
        if reason != Reason.FRINGE:
            entries.append(entry)
        elif (run := next((run for run in runs[:-4:-1] if _continues(run, entry)), None)) is not None:
            run.append(entry)
        else:
            runs.append([entry])
    for run in runs:
        if len(run) < _SHORTEST_RUN:
            entries += [replace(entry, reason=Reason.RIPPLE.value) for entry in run]
        else:
            deepest, window_nm = max(run, key=lambda entry: entry.depth_db), (run[0].window_nm[0], run[-1].window_nm[1])
            entries.append(replace(deepest, window_nm=window_nm, count=len(run), reason=Reason.FRINGE.value))
    return entries


def _continues(run: list[Unfitted], entry: Unfitted) -> bool:
    """A feature much deeper than the fringes before it keeps an entry of its own."""
    recent = run[-_SHORTEST_RUN:]
    depths_db, widest_nm = [each.depth_db for each in recent], 1e-3 * max(each.width_pm for each in (*recent, entry))
    is_near = entry.wavelength_nm - run[-1].wavelength_nm < _FRINGE_GAP_WIDTHS * widest_nm
    return is_near and min(depths_db) / 2 < entry.depth_db < 2 * max(depths_db)


def listed_glitches(x: FloatArray, y: FloatArray, glitches: IntArray) -> list[Unfitted]:
    entries = []
    for run in np.split(glitches, np.flatnonzero(np.diff(glitches) > 1) + 1):
        low_nm, high_nm, beside = float(x[run[0] - 1]), float(x[run[-1] + 1]), max(float(y[run[0] - 1]), 1e-9)
        depth_db = DB_PER_LOG * float(np.abs(np.log(np.maximum(y[run] / beside, 1e-9))).max())
        width_pm = 1e3 * (high_nm - low_nm) * run.size / (run.size + 1)
        entries.append(Unfitted((low_nm + high_nm) / 2, width_pm, depth_db, (low_nm, high_nm), Reason.GLITCH.value))
    return entries


def unfitted_notes(unfitted: Sequence[Unfitted], wording: Wording) -> list[str]:
    """One sentence for each reason, with the deepest features first."""

    def place(entry: Unfitted) -> str:
        if entry.count == 1:
            return f"{wording.place(entry.wavelength_nm)} ({entry.depth_db:.1f} dB)"
        low, high = map(wording.place, entry.window_nm)
        return f"{entry.count} from {low} to {high} (up to {entry.depth_db:.1f} dB)"

    notes = []
    for reason, group in groupby(sorted(unfitted, key=lambda e: (e.reason, -e.depth_db)), key=lambda e: e.reason):
        entries = list(group)
        more = f" and {len(entries) - _MOST_NAMED} shallower" if len(entries) > _MOST_NAMED else ""
        notes.append(f"Not fitted ({reason}): {', '.join(map(place, entries[:_MOST_NAMED]))}{more}.")
    return notes


def why_none(trace: DecimatedTrace, kind: str, fringes: int, elsewhere: int) -> str:
    if elsewhere:
        return f"No resonance lies in the window, though the sweep has {elsewhere} outside it."
    if float(np.mean(trace.power)) < 3.0 * float(np.median(trace.noise)) and fringes < 3:
        return "No resonance: the trace is noise, with little or no light in it. Check the column and the coupling."
    if kind != "auto":
        return f"No resonance: no {kind} stand out from the noise and the ripple."
    if fringes >= 3:
        return (
            "No resonance: the trace swings as far up as down, like the fringes of an interferometer or the "
            "Fabry-Perot ripple of a waveguide. A ring's resonances are narrow beside their spacing."
        )
    return "No resonance: nothing narrow stands out from the envelope and the noise with the shape of a ring's."


def family_notes(spacings_nm: list[float], families: list[int | None], wording: Wording) -> list[str]:
    if not spacings_nm:
        return ["The FSR is unknown: it takes two like resonances a whole order apart, or three evenly spaced."]
    notes = []
    if len(spacings_nm) > 1:
        spacings = ", ".join(map(wording.span, spacings_nm))
        notes.append(
            f"There are {len(spacings_nm)} mode families, with FSRs of {spacings}. The FSR given is the first."
        )
    if None in families:
        notes.append(f"Resonances on no comb, which the FSR leaves out: {families.count(None)}.")
    return notes
