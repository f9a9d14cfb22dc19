"""A lab's own drivers: one written from a manual, and one that wraps a pymeasure class."""
