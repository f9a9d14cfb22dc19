"""What the site is made from. .ci/run builds the site itself, with warnings as errors."""

import re
from pathlib import Path

import bench_file_reference
import command_reference
import glossary_page
import pytest
import yaml

from aeflab.glossary import terms
from aeflab.reports.page import CITATION

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize("listing", ["mkdocs.yml", "docs/README.md"])
def test_the_navigation_and_the_front_page_list_every_page(listing):
    listed = set(re.findall(r"[ (]([\w-]+\.md)", (ROOT / listing).read_text(encoding="utf-8")))
    assert listed | {"README.md"} == {page.name for page in (ROOT / "docs").glob("*.md")}


def test_the_glossary_page_is_up_to_date_and_defines_each_symbol_once():
    assert glossary_page.PAGE.read_text(encoding="utf-8") == glossary_page.page(), "run docs/tools/glossary_page.py"
    names = [term.name for term in terms()]
    assert len(set(names)) == len(names)
    assert {"I", "L", "a", "b", "C", "G", "S_ref", "probe", "swing", "column"} <= set(names)


def test_the_reference_has_every_flag_that_the_manual_uses():
    sections = dict(
        re.findall(r"^### aeflab (\S+)\n(.*?)(?=^#|\Z)", command_reference.page(), re.MULTILINE | re.DOTALL)
    )
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    commands = re.findall(r"^\$ aeflab (\w+)(.*)", manual, re.MULTILINE)
    assert len(commands) > 20
    for command, arguments in commands:
        for flag in set(re.findall(r" (--[a-z-]+)", arguments.partition("#")[0])) - {"--help"}:
            assert flag in sections[command], f"{command} {flag}"


def test_the_reference_has_every_key_that_init_writes(cli):
    assert cli("init", "bench.yaml").status == 0
    page, bench = bench_file_reference.page(), yaml.safe_load(Path("bench.yaml").read_text(encoding="utf-8"))
    for key in [*bench, *bench["chip"], *bench["limits"], *bench["chip"]["rings"][0]]:
        assert f"| `{key}` |" in page


def test_the_citation_file_and_the_reports_cite_the_same_paper():
    (paper,) = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["references"]
    assert paper["title"] in CITATION
    assert paper["identifiers"][0]["value"] in CITATION
