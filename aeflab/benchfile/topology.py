"""How a chip's optical channels and cascades are arranged."""

from enum import StrEnum


class Topology(StrEnum):
    """The layout of a chip. Ask its properties; each member also equals its spelling in the bench file.

    >>> Topology("wdm").shares_bus
    True
    """

    SINGLE = "single"
    """One channel through one cascade."""
    WDM = "wdm"
    """A cascade for each wavelength. The rings of one stage lie on the same waveguides."""
    SPLITTER = "splitter"
    """One laser, divided among separate cascades."""
    SHARED = "shared"
    """One cascade for all channels, each on its own FSR order."""

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def allows_several_channels(self) -> bool:
        return self is not Topology.SINGLE

    @property
    def shares_bus(self) -> bool:
        """Whether the cascades share waveguides, and so monitors, and leak into each other."""
        return self is Topology.WDM

    @property
    def shares_cascade(self) -> bool:
        """Whether every channel passes the same rings."""
        return self is Topology.SHARED

    @property
    def laser_carries_control(self) -> bool:
        """Whether a channel's level I is set by its wavelength, since the electrodes move all channels alike."""
        return self.shares_cascade

    @property
    def splits_one_laser(self) -> bool:
        """Whether a power splitter feeds the cascades, so that all are lit together."""
        return self is Topology.SPLITTER

    @property
    def has_demultiplexer(self) -> bool:
        """Whether each channel has its own wavelength, and a filter sorts them onto the outputs."""
        return self in (Topology.WDM, Topology.SHARED)

    @property
    def cascade_per_channel(self) -> bool:
        """Whether the chip has several cascades, one for each channel."""
        return self in (Topology.WDM, Topology.SPLITTER)
