"""The scripts under docs/tools import each other by name, as they do when mkdocs or a reader runs them."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "docs" / "tools"))
