"""mkdocs hooks: add the pages that are made from the code, and mend the links that leave docs/."""

import json
import re
from pathlib import Path

import api_reference
import bench_file_reference
import command_reference
from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).resolve().parents[2] / "examples" / "notebooks"


def on_files(files, config):
    reference = {"commands.md": command_reference.page(), "bench-file-keys.md": bench_file_reference.page()}
    made = {f"reference/{name}": text for name, text in {**reference, **api_reference.pages()}.items()}
    made |= {f"notebooks/{path.stem}.md": _notebook_page(path) for path in NOTEBOOKS.glob("*.ipynb")}
    for name, text in made.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    """The site has the notebooks, but no other file of the repository, so a link to one becomes its path."""
    if "/" in page.file.src_uri:
        return markdown
    markdown = re.sub(r"\]\(\.\./examples/notebooks/([\w-]+)\.ipynb\)", r"](notebooks/\1.md)", markdown)
    return re.sub(r"\[([^\]]+)\]\(\.\./([^)#]*)[^)]*\)", _as_path, markdown)


def on_page_content(html, **_):
    """Docstrings mark names in Sphinx's way, which Markdown would print."""
    return re.sub(r":(?:func|class|meth|mod|attr|data):(<code>)~?", r"\1", html)


def _as_path(link):
    text, path = link.groups()
    return f"`{path}`" if text.strip("`") == path else f"{text} (`{path}`)"


def _notebook_page(path):
    parts = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source.replace("../../docs", ".."))
    return "\n\n".join([*parts, f"To run this, open `examples/notebooks/{path.name}` in Jupyter."])
