"""Says what is missing before Qt starts, since Qt itself would abort the process."""

import ctypes
import importlib
import importlib.util
import os
import sys
from pathlib import Path

from aeflab.errors import AeflabError

_X11_PACKAGES = "libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0 libxkbcommon-x11-0 libegl1"
_SYSTEM_ADVICE = f"Install it; on Debian or Ubuntu: sudo apt install {_X11_PACKAGES}"


def require_qt() -> None:
    try:
        if importlib.util.find_spec("PySide6") is not None:
            os.environ.setdefault("QT_API", "pyside6")
        # qtpy comes first, so that pyqtgraph takes the same binding.
        for name in ("qtpy.QtWidgets", "pyqtgraph"):
            importlib.import_module(name)
    except ImportError as error:
        if ".so" in str(error):
            raise AeflabError(f"Qt lacks a system library ({error}). {_SYSTEM_ADVICE}") from None
        raise AeflabError(
            f'the window needs Qt and pyqtgraph ({error}). In the aeflab folder, run: pip install ".[gui]"'
        ) from None
    if sys.platform == "linux":
        _require_display()


def _require_display() -> None:
    from qtpy.QtCore import QLibraryInfo

    platform = os.environ.get("QT_QPA_PLATFORM", "")
    if platform != "xcb" and (platform or os.environ.get("WAYLAND_DISPLAY")):
        return
    if not os.environ.get("DISPLAY"):
        raise AeflabError("there is no display for the window. Start it from a desktop, or log in with ssh -X.")
    plugin = Path(QLibraryInfo.path(QLibraryInfo.LibraryPath.PluginsPath)) / "platforms" / "libqxcb.so"
    try:
        if plugin.exists():
            ctypes.CDLL(str(plugin))
    except OSError as error:
        raise AeflabError(f"Qt's X11 plug-in lacks a system library ({error}). {_SYSTEM_ADVICE}") from None
