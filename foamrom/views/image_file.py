"""Fields on a Cartesian grid as a VTK image. VTK is called directly, since importing pyvista takes half a second."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.cartesian.grid import Grid


def image_data(grid: Grid, fields: Mapping[str, Floats]) -> Any:
    """`fields` holds arrays over all points."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData

    image = vtkImageData()
    image.SetDimensions(*grid.counts.tolist())
    image.SetOrigin(*grid.origin)
    image.SetSpacing(*grid.spacing)
    for name, values in fields.items():
        array = numpy_to_vtk(np.ascontiguousarray(values))
        array.SetName(name)
        image.GetPointData().AddArray(array)
    return image


def write_image(path: Path, grid: Grid, fields: Mapping[str, Floats]) -> None:
    """pyvista's own `save` would encode the values, at ten times the cost."""
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    writer = vtkXMLImageDataWriter()
    writer.SetInputData(image_data(grid, fields))
    writer.SetFileName(os.fsencode(path))  # type: ignore[arg-type]  # A name need not be valid UTF-8.
    writer.SetCompressorTypeToNone()
    writer.EncodeAppendedDataOff()
    writer.SetHeaderTypeToUInt64()
    if not writer.Write() or writer.GetErrorCode():
        raise OSError(None, "could not be written", str(path))
