"""Run by pvpython on a result folder: saves what ParaView reads, and what the result's script lays out."""

import runpy
import sys
from pathlib import Path

import numpy as np
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy


def arrays(source, time, kind="Cell"):
    source.UpdatePipeline(time)
    data = getattr(servermanager.Fetch(source), f"Get{kind}Data")()
    return {data.GetArrayName(k): vtk_to_numpy(data.GetArray(k)).copy() for k in range(data.GetNumberOfArrays())}


def open_case(path):
    reader = simple.OpenFOAMReader(FileName=str(path))
    reader.CaseType = "Decomposed Case" if (path.parent / "processor0").is_dir() else "Reconstructed Case"
    reader.UpdatePipelineInformation()
    return reader


def main(result, picture, target):
    script = runpy.run_path(str(result / "fields/compare.py"))
    layout = script["compare"](for_picture=True)
    simple.SaveScreenshot(str(picture), layout)
    views, speeds, time = simple.GetViewsInLayout(layout), simple.FindSource("error"), simple.GetTimeKeeper().Time
    times = list(simple.FindSource("fields.foam").TimestepValues)
    seen = {"time": time, "times": times, "pane": arrays(speeds, time), "last pane": arrays(speeds, times[-1])}
    seen["bounds"] = speeds.GetDataInformation().GetBounds()
    shown = [simple.GetDisplayProperties(speeds, view) for view in views]
    seen["scales"] = {item.ColorArrayName[1]: item.LookupTable.RGBPoints[-4] for item in shown}
    views[0].CameraParallelScale = 7.0
    simple.Render(views[0])
    seen["zooms"] = [view.CameraParallelScale for view in views]

    fields = simple.MergeBlocks(Input=open_case(result / "fields/fields.foam"))
    seen["fields"] = {moment: arrays(fields, moment) for moment in times}
    seen["modes"] = arrays(simple.MergeBlocks(Input=open_case(result / "modes/modes.foam")), 1.0)
    if (result / "modes/modes.vti").exists():
        seen["grid"] = arrays(simple.OpenDataFile(str(result / "modes/modes.vti")), 0.0, "Point")
    np.save(target, np.array(seen))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
