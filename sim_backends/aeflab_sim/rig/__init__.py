"""A virtual bench put together: its instruments, cables and faults."""
