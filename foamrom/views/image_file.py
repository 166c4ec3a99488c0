"""Fields on a Cartesian grid as a VTK image file."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from foamrom.arrays import Floats
from foamrom.discretisation.cartesian.grid import Grid


def write_image(path: Path, grid: Grid, fields: Mapping[str, Floats]) -> None:
    """`fields` holds arrays over all points. pyvista's own `save` would encode them, at ten times the cost."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    image, writer = vtkImageData(), vtkXMLImageDataWriter()
    image.SetDimensions(*grid.counts.tolist())
    image.SetOrigin(*grid.origin)
    image.SetSpacing(*grid.spacing)
    for name, values in fields.items():
        array = numpy_to_vtk(np.ascontiguousarray(values))
        array.SetName(name)
        image.GetPointData().AddArray(array)
    writer.SetInputData(image)
    writer.SetFileName(os.fsencode(path))  # type: ignore[arg-type]  # A name need not be valid UTF-8.
    writer.SetCompressorTypeToNone()
    writer.EncodeAppendedDataOff()
    writer.SetHeaderTypeToUInt64()
    if not writer.Write() or writer.GetErrorCode():
        raise OSError(None, "could not be written", str(path))
