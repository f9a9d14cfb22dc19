"""The ``aeflab`` command: parse, call, print."""
