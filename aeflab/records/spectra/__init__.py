"""Spectra as other people's instruments, scripts and spreadsheets saved them."""

from aeflab.records.spectra.reader import read_spectra
from aeflab.records.spectra.traces import Spectrum

__all__ = ["Spectrum", "read_spectra"]
