"""Voltage inputs: DAQ cards and oscilloscopes."""
