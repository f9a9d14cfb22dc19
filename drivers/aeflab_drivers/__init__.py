"""Drivers for real instruments, and the VISA backend. The names here are those that a lab's own driver builds on."""

from aeflab_drivers import replies
from aeflab_drivers.base import Driver
from aeflab_drivers.dialect import Dialect, scpi_identity

__all__ = ["Dialect", "Driver", "replies", "scpi_identity"]
