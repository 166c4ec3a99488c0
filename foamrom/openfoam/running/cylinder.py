"""The cylinder's template by its old names."""

from functools import partial

from foamrom.openfoam.running.simulation import simulate as simulate
from foamrom.openfoam.running.templates import write_template

write_cylinder = partial(write_template, "cylinder")
