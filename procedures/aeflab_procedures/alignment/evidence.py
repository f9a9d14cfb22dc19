"""Why a ring was not found, from what its search saw."""

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import ChipError
from aeflab.units import dbm_to_w, format_power
from aeflab_procedures.alignment.dither import Look
from aeflab_procedures.alignment.lock import OutOfReachError
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import floor_w

_CLEAR = 7.0  # times the noise of a reading, for light to count as there
_NO_CONTRAST = 0.03  # ten times the unsteadiness of a poor bench
_PASSED_THE_PROBE = 10.0  # brightest over the median along a walk; stray light varies by less than 2
_UNMOVED = 1.15  # brightest over darkest along a walk. A tenth of the way to the probe changes a ring's drop by 23%


def dead_electrode(chip: ChipConfig, ring: int) -> ChipError:
    return ChipError(
        f"ring {ring + 1}: its electrode ({chip.rings[ring].electrode}) does not move it. Its heater brought it to the "
        "probe, and there the electrode's whole span moved it by less than a half-width. The electrode is dead, very "
        "weak or not connected. Check its probe or bond wire and electrode_max_v, or run 'aeflab doctor --wiring'."
    )


class Evidence:
    def __init__(self, session: Session, channel: int, ring: int) -> None:
        self._session, self._channel, self._ring = session, channel, ring
        self._looks: list[Look] = []
        self._phases_nm: list[float] = []

    def add(self, look: Look, phase_nm: float) -> None:
        """Keep a look, with how far the ring should have been moved against the probe by then."""
        self._looks.append(look)
        self._phases_nm.append(phase_nm)

    def require_light(self, look: Look) -> None:
        bench = self._session.bench
        if look.dropped_share is not None and look.reaching_w < _CLEAR * floor_w(bench, 0.01):
            bench.check()
            raise ChipError(
                f"no light on channel {self._channel + 1} at ring {self._ring + 1}: the ports from there on read "
                f"{format_power(max(look.reaching_w, 0.0))} in all, with "
                f"{format_power(dbm_to_w(bench.light.power_dbm))} going in. Check the laser and the fibres."
            )

    def raise_if_dead(self) -> None:
        """After a walk over the heater's whole range."""
        brightness, contrasts = self._brightness, np.array([look.sightings[-1].contrast for look in self._looks])
        if len(brightness) < 4 or brightness.min() <= 0:
            return
        change = brightness.max() / brightness.min()
        # The electrode shows a flank, so the light is this ring's and not stray, and yet heat does not change it.
        if change < _UNMOVED and np.median(contrasts) > 2 * _NO_CONTRAST:
            raise self.dead_heater()

    @property
    def _brightness(self) -> FloatArray:
        return np.array([look.dropped_share or look.sightings[-1].brightest_w for look in self._looks])

    @property
    def passed_the_probe(self) -> bool:
        """Whether the ring was much brighter at one place of the walk than at most."""
        return bool(self._brightness.max() > _PASSED_THE_PROBE * max(np.median(self._brightness), 0.0) > 0)

    def dead_heater(self) -> ChipError:
        return ChipError(
            f"ring {self._ring + 1}: its heater ({self._session.chip.rings[self._ring].heater}) does not move it. Its "
            "electrode does, so the ring is there, but the heater's whole range leaves it where it is. The heater is "
            "dead, limited to too little power, or wired to another ring. Run 'aeflab doctor --wiring'."
        )

    def out_of_reach(self, probes_nm: FloatArray, fsr_nm: float, covered: float, probe_is_free: bool) -> ChipError:
        chip, heating, ring = self._session.chip, self._session.heating, self._ring
        if not any(look.sightings[-1].is_clear for look in self._looks) and (covered > 0.95 or not chip.has_monitors):
            return ChipError(
                f"ring {ring + 1}: no light that it drops stands clear of the background, wherever its heater puts it. "
                f"At most {format_power(max(look.sightings[-1].brightest_w for look in self._looks))} came out behind "
                "it. Check the fibres behind it and its electrode, and reduce the stray light."
            )
        reach_nm = heating.max_w * heating.nm_per_w[ring, ring]
        needs_more_heat = self._phases_nm[int(np.argmax(self._brightness))] > np.mean(self._phases_nm)
        is_first = not any(ring in column[1:] for column in chip.columns) and self._channel == 0
        seen = "" if is_first else f" A heater reaches {reach_nm:.2f} nm, and the FSR is {fsr_nm:.2f} nm."
        if probe_is_free:
            first = chip.column(self._channel)[0]
            others = "the other rings" if ring == first else f"ring {first + 1} and the others before it"
            return OutOfReachError(
                f"ring {ring + 1}: its heater cannot reach {others}, at any probe wavelength.{seen} "
                "Raise the heater limits if the chip allows it."
            )
        where, probe, stage = ("short of", "shorter", "raise") if needs_more_heat else ("past", "longer", "lower")
        return OutOfReachError(
            f"ring {ring + 1}: its heater cannot reach the probe. Heat moves a ring to the red only, and at the nearer "
            f"end of its range the resonance is still {where} {probes_nm[self._channel]:.3f} nm.{seen} Choose a "
            f"{probe} probe wavelength, or {stage} the stage's temperature."
        )
