"""The values of the predicted fields at points."""

from foamrom.arrays import Floats, Ints
from foamrom.discretisation.mesh.local_mesh import LocalMesh
from foamrom.workflow.postprocessing.output_maps import locate_probes as locate_probes

_COMPONENTS = {
    1: [""],
    3: list("xyz"),
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [a + b for a in "xyz" for b in "xyz"],
}


def probe_rows(mesh: LocalMesh, probes: list[Ints], name: str, fields: Floats) -> dict[str, Floats]:
    """The values of fields (n + ghosts, components, m) in the probes' cells, by output name."""
    return {
        f"probe{number}_{name}{suffix}": row
        for number, cells in enumerate(probes)
        for suffix, row in zip(_COMPONENTS[fields.shape[1]], mesh.comm.sum(fields[cells].sum(axis=0)), strict=True)
    }
