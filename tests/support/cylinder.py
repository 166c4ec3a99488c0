"""Short runs of the cylinder templates."""

import re

from foamrom.openfoam.running.templates import write_template


def set_entries(path, **entries):
    """Edit top-level entries as a user would."""
    text = path.read_text()
    for key, value in entries.items():
        text, count = re.subn(rf"^{key}\s[^;]*;", f"{key} {value};", text, flags=re.MULTILINE)
        assert count == 1, key
    path.write_text(text)


def short_cylinder(case, preset="laminar", ranks=1, **controls):
    """An unsolved case with other entries in its controlDict."""
    write_template("cylinder", case, preset, ranks)
    set_entries(case / "system/controlDict", **controls)
    return case
