"""The pages of the API's reference. mkdocstrings fills them in from the docstrings."""

import inspect
from itertools import groupby

from markdown_table import table
from public_names import public_names
from pymeasure.experiment import Parameter, Procedure

# A module goes on the first page that has a prefix of it.
_PAGES = {
    "models": ("The models", ("aeflab.model",)),
    "data": ("Data", ("aeflab.records", "aeflab.analysis", "aeflab.reports")),
    "drivers": ("Drivers and the simulator", ("aeflab.bench.", "aeflab_drivers", "aeflab_sim")),
    "bench": ("Running a bench", ("",)),
}


def pages():
    """The text of each page, by its name."""

    def page_of(public):
        return next(page for page, (_, prefixes) in _PAGES.items() if public.module.startswith(prefixes))

    names = public_names()
    return {
        f"api-{page}.md": _page(title, [public for public in names if page_of(public) == page])
        for page, (title, _) in _PAGES.items()
    }


def _page(title, names):
    modules = list(dict.fromkeys(public.module for public in names))
    parts = [f"# {title}", "These names [keep working](../api.md) in every later release."]
    in_order = sorted(names, key=lambda public: modules.index(public.module))
    for module, members in groupby(in_order, key=lambda public: public.module):
        parts += [f"## `{module}`", *map(_entry, members)]
    return "\n\n".join(parts)


def _entry(public):
    value = public.value
    if inspect.ismodule(value):
        return f"::: {value.__name__}"
    if not (inspect.isclass(value) or inspect.isfunction(value)):
        return f"::: {public}\n    options: {{show_if_no_docstring: true}}"
    target = f"::: {value.__module__}.{value.__qualname__}"
    if inspect.isclass(value) and issubclass(value, Procedure):
        return f"{target}\n\n{_keywords(value)}"
    # A bench gets its measuring methods from its base class.
    return f"{target}\n    options: {{inherited_members: true}}" if public.name == "Bench" else target


def _keywords(procedure):
    """A procedure's keywords are made at run time from its parameters, where mkdocstrings cannot see them."""
    rows = [
        (f"`{name}`", found.description or found.name, _allowed(found), f"`{found.default!r}`")
        for name, found in inspect.getmembers(procedure, lambda member: isinstance(member, Parameter))
    ]
    return table(("Keyword", "Meaning", "Allowed", "Default"), rows) if rows else ""


def _allowed(parameter):
    if choices := getattr(parameter, "choices", None):
        return ", ".join(f"`{choice}`" for choice in choices)
    if hasattr(parameter, "minimum"):
        return f"{parameter.minimum:g} to {parameter.maximum:g} {parameter.units or ''}"
    return ""
