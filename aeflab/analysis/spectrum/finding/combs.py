"""Sorting resonances into mode families: evenly spaced combs, some of whose teeth may be missing."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

from aeflab.analysis.spectrum.shape import LineShape

# Limits on the search: combs are grown from this many shapes, each with this many partners.
_SEEDS, _PARTNERS, _MAX_FAMILIES = 6, 8, 8
_MAX_MISSING = 2  # Teeth in a row. Longer gaps let chance join unrelated resonances.
_TOLERANCE, _MAX_TOLERANCE = 0.01, 0.04  # Of the spacing. A broad resonance is allowed half its width more.
_ADOPTED_MERIT = 4.0  # Noise alone reaches about 3.


@dataclass(frozen=True)
class Comb:
    members: tuple[int, ...]  # Indices into the resonances, by rising wavelength.
    orders: tuple[int, ...]

    @property
    def missing(self) -> int:
        return self.orders[-1] - self.orders[0] + 1 - len(self.orders)

    def spacing_nm(self, shapes: Sequence[LineShape], place: int) -> float:
        """The free spectral range at one member, from the members on either side of it."""
        low, high = max(place - 1, 0), min(place + 1, len(self.members) - 1)
        step = 1 / shapes[self.members[low]].centre_nm - 1 / shapes[self.members[high]].centre_nm
        return step / (self.orders[high] - self.orders[low]) * shapes[self.members[place]].centre_nm ** 2


def find_combs(shapes: Sequence[LineShape], merits: Sequence[float], span_nm: tuple[float, float]) -> list[Comb]:
    """The families among ``lines``, which come by rising wavelength. Resonances of high merit are tried first."""
    free = list(range(len(shapes)))
    combs: list[Comb] = []
    while len(free) > 1 and len(combs) < _MAX_FAMILIES:
        comb = _Search(shapes, free, span_nm).best(merits)
        if comb is None:
            break
        combs.append(comb)
        free = sorted(set(free) - set(comb.members))
    for k in free:
        for number, comb in enumerate(combs):
            if merits[k] >= _ADOPTED_MERIT and (grown := _adopt(comb, shapes, k)):
                combs[number] = grown
                break
    return combs


def _adopt(comb: Comb, shapes: Sequence[LineShape], k: int) -> Comb | None:
    """The comb with a resonance that is unlike its neighbours, but lies just where a tooth is missing."""
    slot, shape = bisect_left(comb.members, k), shapes[k]
    near = range(max(slot - 1, 0), min(slot + 1, len(comb.members)))
    place = min(near, key=lambda place: abs(shapes[comb.members[place]].centre_nm - shape.centre_nm))
    tooth, spacing = shapes[comb.members[place]], comb.spacing_nm(shapes, place)
    apart = (shape.centre_nm - tooth.centre_nm) * tooth.centre_nm / shape.centre_nm / spacing
    order = comb.orders[place] + round(apart)
    if len(comb.members) < 4 or abs(round(apart)) != 1 or order in comb.orders:
        return None
    tolerance = min(0.5 * _TOLERANCE + 0.25 * tooth.extent_nm / spacing, _MAX_TOLERANCE)
    if abs(apart - round(apart)) > tolerance or not 0.2 < shape.extent_nm / tooth.extent_nm < 5.0:
        return None
    return Comb((*comb.members[:slot], k, *comb.members[slot:]), (*comb.orders[:slot], order, *comb.orders[slot:]))


def _strength(shape: LineShape) -> float:
    return abs(shape.amplitude / shape.background) if shape.amplitude < 0 < shape.background else abs(shape.amplitude)


def _alike(a: LineShape, b: LineShape) -> bool:
    widths = max(a.width_nm / b.extent_nm, b.width_nm / a.extent_nm)
    # An envelope changes the height of peaks, but not the relative depth of dips.
    allowed = 3.5 if a.amplitude < 0 else 12.0
    return widths < 2.3 and 1 / allowed < _strength(a) / _strength(b) < allowed


class _Search:
    def __init__(self, shapes: Sequence[LineShape], free: list[int], span_nm: tuple[float, float]) -> None:
        self._free = free
        self._shapes = [shapes[index] for index in free]
        # Teeth are evenly spaced in frequency. The sign keeps them in rising order.
        self._places = [-1 / shape.centre_nm for shape in self._shapes]
        self._span = (-1 / span_nm[0], -1 / span_nm[1])

    def best(self, merits: Sequence[float]) -> Comb | None:
        best, best_score = None, 0.0
        for seed in sorted(range(len(self._free)), key=lambda k: -merits[self._free[k]])[:_SEEDS]:
            for partner in self._partners(seed):
                teeth, score = self._grow(min(seed, partner), max(seed, partner))
                if score > best_score:
                    best, best_score = Comb(tuple(self._free[k] for _, k in teeth), tuple(o for o, _ in teeth)), score
                if best and not best.missing and len(best.members) > max(0.6 * len(self._free), 9):
                    return best
        return best

    def _partners(self, seed: int) -> list[int]:
        near = range(max(seed - 10 * _PARTNERS, 0), min(seed + 10 * _PARTNERS, len(self._free)))
        alike = [k for k in near if k != seed and _alike(self._shapes[seed], self._shapes[k])]
        return sorted(alike, key=lambda k: abs(k - seed))[:_PARTNERS]

    def _grow(self, first: int, second: int) -> tuple[list[tuple[int, int]], float]:
        step = self._places[second] - self._places[first]
        if step * self._shapes[first].centre_nm ** 2 < 1.5 * self._shapes[first].extent_nm:
            return [], 0.0
        below, errors_below = self._walk(first, -step)
        above, errors_above = self._walk(second, step)
        teeth = [*((-order, k) for order, k in reversed(below)), (0, first), (1, second)]
        teeth += [(1 + order, k) for order, k in above]
        missing = teeth[-1][0] - teeth[0][0] + 1 - len(teeth)
        ends = (self._places[teeth[0][1]] - self._span[0], self._span[1] - self._places[teeth[-1][1]])
        unseen = sum(int(end / step - 0.15) for end in ends)
        # Any two resonances have a spacing. It is an FSR only if the sweep had no room for a third.
        if (len(teeth) == 2 and unseen) or (len(teeth) == 3 and missing + unseen > 6):
            return teeth, 0.0
        return teeth, len(teeth) - 1.0 - 0.7 * missing - 0.5 * (errors_below + errors_above)

    def _walk(self, start: int, step: float) -> tuple[list[tuple[int, int]], float]:
        teeth: list[tuple[int, int]] = []
        errors, order, jump, last = 0.0, 0, 1, start
        while jump <= _MAX_MISSING + 1:
            target = self._places[last] + jump * step
            shape = self._shapes[last]
            tolerance = min(_TOLERANCE + 0.5 * shape.extent_nm / abs(step) / shape.centre_nm**2, _MAX_TOLERANCE)
            # The tooth before speaks too, since any one may be split or bent by ripple.
            known = [shape, self._shapes[teeth[-2][1] if len(teeth) > 1 else start]]
            slot = bisect_left(self._places, target)
            near = [
                (abs((self._places[k] - target) / step) / tolerance, k)
                for k in range(max(slot - 2, 0), min(slot + 2, len(self._places)))
            ]
            near = [(error, k) for error, k in near if error < 1 and any(_alike(o, self._shapes[k]) for o in known)]
            if not near:
                jump += 1
                continue
            error, found = min(near)
            step = 0.5 * (step + (self._places[found] - self._places[last]) / jump)
            order, errors, last, jump = order + jump, errors + error, found, 1
            teeth.append((order, found))
        return teeth, errors
