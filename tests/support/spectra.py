"""Spectra made from textbook formulas, which share no code with the fitting."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TextbookRing:
    """A ring by its round-trip amplitude and the self-coupling of its buses (Bogaerts et al., 2012)."""

    r1: float
    r2: float
    a: float
    centre_nm: float = 1550.0
    fsr_nm: float = 8.29

    @classmethod
    def from_q(cls, q_intrinsic, q_external, centre_nm=1550.0, fsr_nm=8.29, *, buses=2):
        phase = np.pi * centre_nm / fsr_nm
        r = np.exp(-phase / q_external / buses)
        return cls(r, r if buses == 2 else 1.0, np.exp(-phase / q_intrinsic), centre_nm, fsr_nm)

    def phase(self, x):
        return 2 * np.pi * self.centre_nm**2 / self.fsr_nm * (1 / x - 1 / self.centre_nm)

    def field(self, x):
        trip = self.a * self.r2 * np.exp(1j * self.phase(x))
        return (self.r1 - trip) / (1 - self.r1 * trip)

    def through(self, x):
        return np.abs(self.field(x)) ** 2

    def drop(self, x):
        loop = self.a * self.r1 * self.r2 * np.exp(1j * self.phase(x))
        return (1 - self.r1**2) * (1 - self.r2**2) * self.a / np.abs(1 - loop) ** 2

    def centres(self, x):
        orders = np.arange(np.ceil(self.phase(x.max()) / (2 * np.pi)), self.phase(x.min()) / (2 * np.pi))
        return np.sort(1 / (1 / self.centre_nm + orders * self.fsr_nm / self.centre_nm**2))

    def q_loaded(self, centre_nm=None):
        loop = self.a * self.r1 * self.r2
        finesse = np.pi / (2 * np.arcsin((1 - loop) / (2 * np.sqrt(loop))))
        return finesse * self.centre_nm**2 / self.fsr_nm / (centre_nm or self.centre_nm)

    @property
    def extinction_db(self):
        """Of the through port."""
        on, off = self.a * self.r2 - self.r1, self.a * self.r2 + self.r1
        loop = self.a * self.r1 * self.r2
        return -20 * np.log10(abs(on) / (1 - loop) * (1 + loop) / off)


def envelope(x, centre_nm=1550.0, width_nm=40.0):
    """A grating coupler's passband."""
    return np.exp(-4 * np.log(2) * ((x - centre_nm) / width_nm) ** 2)


def ripple(x, reflection, period_nm, phase=0.0):
    """A Fabry-Perot cavity between two facets that each reflect this share of the power."""
    return 1 / np.abs(1 - reflection * np.exp(1j * (2 * np.pi * x / period_nm + phase))) ** 2


def measured(power, rng, relative=3e-4, floor=1e-6):
    """As a meter reads it. The floor is a share of the largest power."""
    return power + np.hypot(relative * power, floor * power.max()) * rng.standard_normal(power.size)


def coupled_doublet(x, centre_nm, width_nm, splitting_nm, coupled_share):
    """The through port of a mode that backscatter splits (Gorodetsky et al., 2000)."""
    modes = sum(1 / (1 + 2j * (x - centre_nm + side * splitting_nm / 2) / width_nm) for side in (-1, 1))
    return np.abs(1 - coupled_share * modes) ** 2


def bragg(x, strength, length_nm=4e5):
    """What a uniform grating at 1550 nm transmits (Erdogan, 1997). ``strength`` is its coupling times its length."""
    detuning = 2 * np.pi * 4.2 * (1 / x - 1 / 1550.0) * length_nm
    rate = np.sqrt(strength**2 - detuning**2 + 0j)
    return np.abs(rate / (rate * np.cosh(rate) + 1j * detuning * np.sinh(rate))) ** 2


def fano(x, centre_nm, width_nm, q, share=0.8):
    reduced = 2 * (x - centre_nm) / width_nm
    return 1 - share + share * (q + reduced) ** 2 / (1 + reduced**2)


def lorentzian(x, centre_nm, width_nm):
    return 1 / (1 + (2 * (x - centre_nm) / width_nm) ** 2)


def coupled_rings_drop(x, rings, inner, outer, fsr_nm=9.0):
    """The drop port of like rings in a row, by transfer matrices (Poon et al., 2004). The couplings are of power."""
    half_trip = 0.999 * np.exp(1j * np.pi * 1550.0**2 / fsr_nm * (1 / x - 1 / 1550.0))
    reflection, transmission = np.sqrt(1 - outer), np.sqrt(outer)
    for coupling in [inner] * (rings - 1) + [outer]:
        loop, self_coupling = reflection * half_trip**2, np.sqrt(1 - coupling)
        transmission = transmission * np.sqrt(coupling) * half_trip / (1 - self_coupling * loop)
        reflection = (self_coupling - loop) / (1 - self_coupling * loop)
    return np.abs(transmission) ** 2
