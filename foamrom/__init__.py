"""Reduced order models from unsteady incompressible OpenFOAM cases."""

import re
from importlib import import_module

__version__ = "0.3.0"

# The stub lists the public names. Each is imported on first use, so that the command's help starts fast.
with open(f"{__path__[0]}/__init__.pyi", encoding="utf-8") as _stub:
    _IMPORTS = re.findall(r"^from (\S+) import (.+)", _stub.read(), re.MULTILINE)
_HOMES = {name: home for home, names in _IMPORTS for name in names.split(", ")}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'foamrom' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
