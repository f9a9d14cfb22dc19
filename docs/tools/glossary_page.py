"""Write docs/glossary.md from aeflab.glossary, which the window's Help menu shows too."""

from itertools import groupby
from pathlib import Path

from markdown_table import table

from aeflab.glossary import terms

PAGE = Path(__file__).resolve().parents[1] / "glossary.md"


def page():
    parts = [
        "<!-- Edit aeflab/glossary.py, then run: python docs/tools/glossary_page.py -->\n# Glossary",
        "[How it works](principle.md) shows most of these in pictures.",
    ]
    for group, members in groupby(terms(), key=lambda term: term.group):
        parts += [f"## {group}", table(("Term", "Meaning"), [(t.name, t.meaning) for t in members])]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
