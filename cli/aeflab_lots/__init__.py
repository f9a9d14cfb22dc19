"""Wafer lots: many virtual chips, calibrated blind and then judged by their true values."""
