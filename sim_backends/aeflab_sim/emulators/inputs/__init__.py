"""DAQ cards and oscilloscopes."""
