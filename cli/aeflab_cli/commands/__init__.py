"""One module for each command, found by its name.

A module has a function ``command`` and a ``PANEL`` that groups it in ``--help``. It imports what it needs inside that
function, because every module here is loaded to print the help.
"""
