"""Runs the Python blocks and the aeflab commands of each page, in order, in one empty folder."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def steps(page):
    for excuse, language, body in BLOCK.findall(text_of(page)):
        if language == "python" and not excuse:
            yield "python", body
        elif language in ("console", "sh") and not excuse:
            lines = body.replace("\\\n", " ").splitlines()
            commands = [line[2:] for line in lines if line.startswith("$ ")] if language == "console" else lines
            assert commands, f"{page.name}: a console block has no line that starts with '$ '"
            yield from (("aeflab", command) for command in commands if command.startswith("aeflab "))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).strip().lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name)
def test_the_commands_and_the_code_run(page, cli):
    names = {"__name__": "page"}
    for kind, source in steps(page):
        if kind == "python":
            exec(compile(source, page.name, "exec"), names)
        else:
            outcome = cli(*shlex.split(source, comments=True)[1:])
            assert outcome.status == 0, f"{source}\n{outcome.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text_of(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
