"""Showing a result as a table and a plot in a Jupyter notebook."""

from importlib import import_module


class ShownInNotebook:
    """A result that Jupyter shows by itself. ``aeflab.reports.notebook`` draws each kind."""

    def _repr_html_(self) -> str:
        # The reports are built on the records and the analysis, so these look them up only when asked to.
        html: str = import_module("aeflab.reports.notebook").html_of(self)
        return html
