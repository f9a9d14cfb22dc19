"""The chip as drawn: where its channels lie, and the drive of a trimmed one."""

import math

from aeflab.benchfile.schema import TrimmedDrive
from aeflab.benchfile.topology import Topology
from aeflab_sim.settings.virtual import VirtualSettings

REFERENCE_C = 25.0
"""The stage temperature at which the rings resonate where they were made to."""

PASSBAND_OFFSET_NM = 1.1
"""Heaters move rings only to the red, so a passband lies near the middle of their reach."""

TRIMMED_RANGE_L = 8.0


def column_resonance_nm(settings: VirtualSettings, column: int, columns: int) -> float:
    return settings.resonance_nm + column * settings.fsr_nm / columns


def order_resonance_nm(settings: VirtualSettings, order: int) -> float:
    """The resonance ``order`` FSRs to the red of the nominal one."""
    return 1 / (1 / settings.resonance_nm - order / settings.optical_length_nm)


def distribution_loss_db(settings: VirtualSettings, topology: Topology, channels: int) -> float:
    """The nominal loss of the splitter or the demultiplexer."""
    if topology.splits_one_laser:
        return settings.splitter_loss_db + 10 * math.log10(channels)
    return settings.demux_loss_db if topology.has_demultiplexer else 0.0


def trimmed_drive(settings: VirtualSettings, depth: int) -> TrimmedDrive:
    """The paper's identical design on nominal rings, with no bias: the probe's place supplies the detuning."""
    # Only a trimmed chip needs the optimiser, which takes longer to import than a bench takes to build.
    from aeflab.model.design import design_cascade

    ring = settings.nominal_ring
    design = design_cascade(depth, TRIMMED_RANGE_L, "identical", max_swing=0.999 * settings.electrode_max_v * ring.b_v)
    probe_nm = round(settings.resonance_nm - design.a[0] * ring.half_width_nm, 4)
    return TrimmedDrive(probe_nm=probe_nm, range_l=TRIMMED_RANGE_L, bias_v=0.0, gain_v=round(design.b[0] / ring.b_v, 6))
