"""The part of the electrodes' span that a characterisation uses."""

from aeflab.bench.roles import Span
from aeflab_procedures.framework.session import Session

_WIDEST_SCAN = 8.0  # half-widths each way; only a source with a very wide span is cut short by this


def scan_span_v(session: Session) -> Span:
    span, chip = session.bench.electrodes.span_v, session.chip
    widest_v = _WIDEST_SCAN * 1e3 * chip.half_width_nm / chip.tuning_pm_per_v
    low_v = max(span.low, -widest_v)
    return Span(low_v, min(span.high, low_v + 2 * widest_v))
