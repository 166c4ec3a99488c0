"""The keys that tell whether a stored result is up to date."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

import foamrom


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


@cache
def code_version() -> str:
    """The release, and a digest of its source: a correction need not come with a new number."""
    package, total = Path(foamrom.__file__).parent, hashlib.sha256()
    for path in sorted(package.rglob("*")):
        if path.suffix in (".py", ".in", ".html"):
            total.update(path.read_bytes())
    return f"{foamrom.__version__}+{total.hexdigest()[:12]}"
