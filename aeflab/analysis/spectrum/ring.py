"""What its resonances say of a ring: intrinsic and coupling Q, peak drop, group index and loss."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Literal

import numpy as np

from aeflab.analysis.resonance.model import BACKGROUND, CENTRE, HEIGHT, LOG_WIDTH
from aeflab.analysis.spectrum.results import Resonance, SpectrumFit
from aeflab.analysis.spectrum.shape import LineShape
from aeflab.arrays import FloatArray
from aeflab.display import ShownInNotebook
from aeflab.errors import InputError
from aeflab.model import checks

Regime = Literal["add-drop", "under-coupled", "over-coupled"]

_SHARED = [CENTRE, LOG_WIDTH]
_DB_PER_CM = 10.0 / math.log(10.0) * 1e7  # From a loss per nm.
_MAX_WIDTH_RATIO = 1.5
_UNREADABLE = {"split", "cascade", "flat-top"}


@dataclass(frozen=True)
class Coupling:
    """One way to share a resonance's width between loss and coupling, with 1/Q_L = 1/Q_i + 1/Q_ext.

    ``add-drop`` is a ring with two equal couplers, which ``q_external`` counts together. The other two are a ring with
    one bus or, where the drop port was measured, with unequal couplers. ``d_max`` is None for a ring with one bus.
    """

    regime: Regime
    q_intrinsic: float
    q_intrinsic_ci95: float
    q_external: float
    q_external_ci95: float
    d_max: float | None
    d_max_ci95: float | None
    loss_db_per_cm: float | None


@dataclass(frozen=True)
class RingLine:
    """One resonance. ``drop_ratio`` is the drop peak over the through baseline, and is set for a joint fit."""

    wavelength_nm: float
    wavelength_ci95_nm: float
    q_loaded: float
    q_loaded_ci95: float
    group_index: float | None
    drop_ratio: float | None
    solutions: tuple[Coupling, ...]


@dataclass(frozen=True)
class RingFit(ShownInNotebook):
    """What a spectrum says of a ring.

    Attributes
    ----------
    lines
        One entry for each resonance of the through port, or of the drop port if that alone was measured. Each has the
        ways in which its width may divide into loss and coupling.
    group_index
        The mean over family 1, or None without the ring's length and FSR.
    notes
        What the figures assume.
    """

    lines: tuple[RingLine, ...]
    group_index: float | None
    notes: tuple[str, ...]

    @property
    def is_joint(self) -> bool:
        return any(line.drop_ratio is not None for line in self.lines)

    def as_dict(self) -> dict[str, object]:
        lines = [asdict(line) | {"solutions": [asdict(found) for found in line.solutions]} for line in self.lines]
        return {"lines": lines, "group_index": self.group_index, "joint": self.is_joint, "notes": list(self.notes)}


def fit_ring(port: SpectrumFit, other_port: SpectrumFit | None = None, *, length_um: float | None = None) -> RingFit:
    """A ring's intrinsic and coupling Q, group index and loss.

    Parameters
    ----------
    port, other_port
        One port, or the through and drop ports in either order and in the same unit, which are then fitted jointly.
    length_um
        The round trip, which the group index and the loss need.

    Returns
    -------
    RingFit

    Raises
    ------
    InputError
        If two ports are not one of dips and one of peaks.
    """
    if length_um is not None:
        checks.positive(length_um, "the ring's length in um")
    if other_port is not None and {port.kind, other_port.kind} != {"dips", "peaks"}:
        raise InputError(
            f"a joint fit needs the dips of a through port and the peaks of a drop port, but the traces have "
            f"{port.kind} and {other_port.kind}. Choose another pair."
        )
    first, drop = (other_port, port) if other_port and port.kind == "peaks" else (port, other_port)
    lines = tuple(_line(found, partner(found, drop) if drop else None, length_um) for found in first.resonances)
    main = [line.group_index for line, found in zip(lines, first.resonances, strict=True) if found.family == 1]
    indices = [index for index in main if index is not None]
    ring = RingFit(lines, float(np.mean(indices)) if indices else None, ())
    return replace(ring, notes=tuple(_notes(first, ring, length_um)))


def partner(resonance: Resonance, other_port: SpectrumFit) -> Resonance | None:
    """The same resonance at the ring's other port."""
    other = min(other_port.resonances, key=lambda line: abs(line.wavelength_nm - resonance.wavelength_nm), default=None)
    if other is None or "cascade" in other.flags + resonance.flags:
        return None
    near = abs(other.wavelength_nm - resonance.wavelength_nm) < 0.3e-3 * resonance.linewidth_pm
    return other if near and 1 / _MAX_WIDTH_RATIO < other.q_loaded / resonance.q_loaded < _MAX_WIDTH_RATIO else None


def _line(resonance: Resonance, drop: Resonance | None, length_um: float | None) -> RingLine:
    shape, covariance, drop_ratio = resonance._shape, resonance._covariance, None
    if drop is not None:
        shape, covariance = _joined(resonance, drop)
        drop_ratio = drop.extremum / resonance.baseline
    group_index = shape.centre_nm**2 / (1e3 * length_um * resonance.fsr_nm) if length_um and resonance.fsr_nm else None
    readable = shape.amplitude < 0 and not _UNREADABLE.intersection(resonance.flags)
    q_loaded = shape.centre_nm / shape.width_nm
    width_ci95 = math.sqrt(covariance[LOG_WIDTH, LOG_WIDTH]) if drop else resonance.q_loaded_ci95 / resonance.q_loaded
    dip = _Dip(shape, width_ci95, *_field_ratio(resonance, shape, covariance))
    solutions = tuple(dip.solutions(drop_ratio, group_index)) if readable else ()
    centre_ci95 = math.sqrt(covariance[CENTRE, CENTRE])
    return RingLine(shape.centre_nm, centre_ci95, q_loaded, q_loaded * width_ci95, group_index, drop_ratio, solutions)


def _joined(through: Resonance, drop: Resonance) -> tuple[LineShape, FloatArray]:
    """The through resonance once both ports must share a centre and a width.

    This is generalised least squares on the two fits, each weighted by its covariance.
    """
    shape, covariance = through._shape, through._covariance
    gap = np.array([drop.wavelength_nm - shape.centre_nm, math.log(drop._shape.width_nm / shape.width_nm)])
    both = (covariance[:2, :2] + drop._covariance[:2, :2]) + np.diag([1e-30, 1e-24])
    gain = covariance[:, _SHARED] @ np.linalg.inv(both)
    step = gain @ gap
    # Ports that disagree by more than their intervals allow widen the joint intervals in proportion.
    tension = max(1.0, float(gap @ np.linalg.solve(both, gap)) / 2.0)
    moved = replace(
        shape,
        centre_nm=shape.centre_nm + float(step[CENTRE]),
        width_nm=shape.width_nm * math.exp(step[LOG_WIDTH]),
        background=shape.background + float(step[BACKGROUND]),
        amplitude=shape.amplitude + float(step[HEIGHT]),
    )
    joint = (covariance - gain @ covariance[_SHARED]) * tension
    np.fill_diagonal(joint, np.abs(joint.diagonal()))
    return moved, joint


def _field_ratio(resonance: Resonance, shape: LineShape, covariance: FloatArray) -> tuple[float, float]:
    """The through field on resonance over that off it, and its 95% half-width."""
    ratio = 10.0 ** (-resonance.extinction_db / 20.0)
    if "floor" in resonance.flags:
        return ratio, ratio
    ci95 = ratio * resonance.extinction_ci95_db * math.log(10.0) / 20.0
    bottom, weights = shape.background + shape.amplitude, np.zeros(len(covariance))
    weights[[BACKGROUND, HEIGHT]] = 1.0
    doubt = math.sqrt(max(float(weights @ covariance @ weights), 0.0))
    if shape is resonance._shape or shape.form != "plain" or bottom < 2.0 * doubt:
        return ratio, ci95
    ratio = min(math.sqrt(bottom / resonance.baseline), 1.0)
    return ratio, max(ci95, 0.5 * ratio * doubt / bottom)


@dataclass(frozen=True)
class _Dip:
    shape: LineShape
    width_ci95: float  # Relative.
    ratio: float
    ratio_ci95: float

    @property
    def imbalance(self) -> float:
        """How far the input coupler is from critical, as a share of the decay rate. At high finesse it is ``ratio``."""
        if math.isinf(self.shape.period_nm):
            return self.ratio
        rate = math.asinh(math.sin(0.5 * math.pi * self.shape.width_nm / self.shape.period_nm))
        return math.atanh(self.ratio * math.tanh(rate)) / rate

    def solutions(self, drop_ratio: float | None, group_index: float | None) -> list[Coupling]:
        imbalance, doubt = self.imbalance, self.ratio_ci95
        equal = max(1.0 - imbalance, 1e-12)
        found = [self._coupling("add-drop", equal, doubt, (equal**2, 2.0 * equal * doubt), group_index)]
        regimes: dict[Regime, float] = {"under-coupled": 0.5 * equal, "over-coupled": 1.0 - 0.5 * equal}
        for regime, inward in regimes.items():
            # On resonance the drop is four times the product of the two couplers' shares.
            outward = drop_ratio / (4.0 * inward) if drop_ratio else 0.0
            if inward + outward < 1.0:
                spread = 0.5 * doubt * abs(1.0 - outward / inward)
                d_max = (drop_ratio, None) if drop_ratio else (None, None)
                found.append(self._coupling(regime, inward + outward, spread, d_max, group_index))
        return found

    def _coupling(
        self, regime: Regime, share: float, ci95: float, d_max: tuple[float | None, float | None], index: float | None
    ) -> Coupling:
        """``share`` of the decay rate goes to the couplers, give or take ``ci95``."""
        q_loaded, share = self.shape.centre_nm / self.shape.width_nm, min(max(share, 1e-12), 1.0 - 1e-12)
        q_intrinsic, q_external = q_loaded / (1.0 - share), q_loaded / share
        intrinsic_ci95 = q_intrinsic * math.hypot(self.width_ci95, ci95 / (1.0 - share))
        external_ci95 = q_external * math.hypot(self.width_ci95, ci95 / share)
        loss = _DB_PER_CM * 2.0 * math.pi * index / (q_intrinsic * self.shape.centre_nm) if index else None
        return Coupling(regime, q_intrinsic, intrinsic_ci95, q_external, external_ci95, *d_max, loss)


def _notes(port: SpectrumFit, ring: RingFit, length_um: float | None) -> list[str]:
    notes = []
    if port.kind == "peaks":
        notes.append("A drop port alone gives no Q_i or Q_ext. They need the through port.")
    elif ring.is_joint:
        notes.append(
            "Both ports were fitted jointly. The add-drop solution takes the couplers to be equal; the others take "
            "the two ports to lose the same light on the way to the meter."
        )
    elif any(line.solutions for line in ring.lines):
        notes.append(
            "A through port cannot tell the couplings apart: add-drop is for two equal couplers, and the other two "
            "are for a ring with one bus."
        )
    if port.kind == "dips" and not all(line.solutions for line in ring.lines):
        notes.append("A split or flat-top dip gives no Q_i or Q_ext, since its depth is not that of one mode.")
    if length_um is not None and port.resonances and ring.group_index is None:
        notes.append("The group index and the loss need the FSR. Sweep over at least two resonances.")
    return notes
