"""Two like resonances that lie much closer to each other than to any third are one doublet."""

import math
from collections.abc import Sequence
from dataclasses import replace

from aeflab.analysis.spectrum.shape import LineShape

_MOST_BACKSCATTER = 1e-4  # Of the wavelength. Backscatter splits a resonance by a few gigahertz, rarely by over 20.
_UNRESOLVED_WIDTHS = 1.5  # Closer parts are one feature, whatever splits them.


def find_doublets(shapes: Sequence[LineShape]) -> dict[int, LineShape]:
    """The doublets among ``lines``, which come by rising wavelength, by the index of their first part."""
    doublets: dict[int, LineShape] = {}
    for k in range(len(shapes) - 1):
        others = [*shapes[max(k - 3, 0) : k], *shapes[k + 2 : k + 5]]
        if k - 1 not in doublets and _is_doublet(shapes[k], shapes[k + 1], others):
            doublets[k] = _joined(shapes[k], shapes[k + 1])
    return doublets


def may_be_one_mode(centre_nm: float, width_nm: float, apart_nm: float) -> bool:
    return apart_nm <= max(_MOST_BACKSCATTER * centre_nm, _UNRESOLVED_WIDTHS * width_nm)


def _is_doublet(a: LineShape, b: LineShape, others: list[LineShape]) -> bool:
    apart, width = b.centre_nm - a.centre_nm, 0.5 * (a.width_nm + b.width_nm)
    if "split" in (a.form, b.form) or not 0.25 < a.amplitude / b.amplitude < 4.0:
        return False
    # Parts that overlap distort each other's widths.
    unlike = max(a.width_nm / b.width_nm, b.width_nm / a.width_nm)
    if apart > 1.5 * width and unlike > (2.5 if apart < 2.5 * width else 1.8):
        return False
    least_area, least_height = 0.2 * min(a.area, b.area), 0.3 * min(abs(a.amplitude), abs(b.amplitude))
    like = [other.centre_nm for other in others if other.area > least_area and abs(other.amplitude) > least_height]
    gap = min((max(a.centre_nm - centre, centre - b.centre_nm) for centre in like), default=math.inf)
    if not may_be_one_mode(a.centre_nm, width, apart):
        return False
    return apart < 40.0 * width and apart < (0.3 if apart < 2.5 * width else 0.1) * gap


def _joined(a: LineShape, b: LineShape) -> LineShape:
    width, total = min(a.width_nm, b.width_nm), a.amplitude + b.amplitude
    return replace(
        a,
        centre_nm=0.5 * (a.centre_nm + b.centre_nm),
        width_nm=width,
        amplitude=0.5 * total,
        period_nm=min(a.period_nm, b.period_nm),
        form="split",
        extras=((b.centre_nm - a.centre_nm) / width, (a.amplitude - b.amplitude) / total),
    )
