"""The emulator that stands behind each driver's name."""

from aeflab_sim.emulators.attenuators.keysight_n776x import KeysightN776x
from aeflab_sim.emulators.base import Emulator
from aeflab_sim.emulators.lasers.keysight_n7714a import KeysightN7714A
from aeflab_sim.emulators.lasers.keysight_swept import Keysight8164B, KeysightN777x
from aeflab_sim.emulators.lasers.santec import SantecTsl570
from aeflab_sim.emulators.meters.keysight_n774x import KeysightN774x
from aeflab_sim.emulators.meters.thorlabs_pm import ThorlabsPm
from aeflab_sim.emulators.sources.keithley import Keithley2400
from aeflab_sim.emulators.sources.qdac2 import Qdac2
from aeflab_sim.emulators.sources.qontrol import QontrolQ8iv
from aeflab_sim.emulators.sources.stahl import StahlHv
from aeflab_sim.emulators.tecs.arroyo import Arroyo5305
from aeflab_sim.emulators.tecs.thorlabs_ted4015 import ThorlabsTed4015

EMULATORS: dict[str, type[Emulator]] = {
    "arroyo-5305": Arroyo5305,
    "keithley-2400": Keithley2400,
    "keysight-8164b": Keysight8164B,
    "keysight-n7714a": KeysightN7714A,
    "keysight-n774x": KeysightN774x,
    "keysight-n776x": KeysightN776x,
    "keysight-n777x": KeysightN777x,
    "qdac2": Qdac2,
    "qontrol-q8iv": QontrolQ8iv,
    "santec-tsl570": SantecTsl570,
    "stahl-hv": StahlHv,
    "thorlabs-pm": ThorlabsPm,
    "thorlabs-ted4015": ThorlabsTed4015,
}
