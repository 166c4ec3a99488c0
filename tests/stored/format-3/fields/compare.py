"""The solver's velocity, the model's and the error, next to each other in ParaView.

    paraview --script=compare.py        to look around
    pvpython compare.py [picture.png]   to save a picture, by default compare.png in the current folder

It shows the fields.foam that lies beside it. The solver's field is U - UError, so the case is not needed.
At times with no snapshot to compare with, the solver's and the error's panes are grey.
"""

import os
import sys
from pathlib import Path

from paraview import servermanager, simple

PICTURE_WIDTH = 1500
# ParaView's window gives the panes their size only after the script has ended. They have about this to share.
WINDOW = (840, 560)
# The height of the band above the flow that holds a pane's title and colour bar, in pixels.
BAND = 64

# Evenly spaced colours. ParaView's own presets change their names between releases.
SPEEDS = ((0.27, 0.0, 0.33), (0.23, 0.32, 0.55), (0.13, 0.57, 0.55), (0.37, 0.79, 0.38), (0.99, 0.91, 0.14))
ERRORS = ((0.0, 0.0, 0.02), (0.34, 0.06, 0.43), (0.74, 0.22, 0.33), (0.98, 0.56, 0.04), (0.99, 1.0, 0.64))

# By array: the vector whose length it is, the pane's title, and the name and colours of its colour scale.
PANES = {
    "solver": ("U - UError", "Solver", "Speed in m/s", SPEEDS),
    "model": ("U", "Model", "Speed in m/s", SPEEDS),
    "error": ("UError", "Error", "Error in m/s", ERRORS),
}


def own_folder():
    """Some versions of `paraview --script` do not tell a script its path. Linux knows the command line."""
    paths = [globals().get("__file__", "")]
    if Path("/proc/self/cmdline").exists():
        words = os.fsdecode(Path("/proc/self/cmdline").read_bytes()).split("\0")
        paths += [word.replace("--script=", "", 1) for word in words]
    for folder in [*(Path(path).parent for path in paths if path.endswith(".py")), Path()]:
        if (folder / "fields.foam").is_file():
            return folder.resolve()
    raise RuntimeError("compare.py cannot find fields.foam. Start ParaView in the folder that holds them both.")


FOLDER = own_folder()


def open_fields():
    reader = simple.OpenFOAMReader(registrationName="fields.foam", FileName=str(FOLDER / "fields.foam"))
    reader.CaseType = "Decomposed Case" if (FOLDER / "processor0").is_dir() else "Reconstructed Case"
    reader.SkipZeroTime = 0
    reader.Createcelltopointfiltereddata = 0
    reader.MeshRegions = ["internalMesh"]
    reader.UpdatePipelineInformation()
    return reader


def written_times(field):
    root = FOLDER / "processor0" if (FOLDER / "processor0").is_dir() else FOLDER
    return sorted(float(path.parent.name) for path in root.glob("*/" + field))


def middle_plane(reader, time):
    """A slice, and its normal axis: the one along which the cell centres spread least (in 2D, not at all)."""
    centres = simple.CellCenters(Input=reader)
    centres.UpdatePipeline(time)
    bounds = centres.GetDataInformation().GetBounds()
    simple.Delete(centres)
    spreads = [bounds[2 * axis + 1] - bounds[2 * axis] for axis in range(3)]
    normal = spreads.index(min(spreads))
    plane = simple.Slice(registrationName="plane", Input=reader, Triangulatetheslice=0)
    plane.SliceType.Normal = [float(axis == normal) for axis in range(3)]
    # The very middle is often a layer of faces, where a slice cuts two cells or none.
    plane.SliceType.Origin = [bounds[2 * axis] + 0.501 * spreads[axis] for axis in range(3)]
    return simple.MergeBlocks(registrationName="merged", Input=plane), normal


def add_speeds(source):
    for array, (vector, *_) in PANES.items():
        length = f"mag({vector})"
        if "UError" in vector:
            length += " if 'UError' in inputs[0].CellData.keys() else mag(U) * float('nan')"
        source = simple.PythonCalculator(
            registrationName=array, Input=source, ArrayAssociation="Cell Data", ArrayName=array, Expression=length
        )
    return source


def colour_scale(speeds, array, arrays):
    """Arrays of one quantity share it."""
    _, _, quantity, colours = PANES[array]
    sharing = [other for other in arrays if PANES[other][2] == quantity]
    scale = simple.GetColorTransferFunction(sharing[0])
    scale.ColorSpace = "RGB"
    scale.RGBPoints = [value for place, colour in enumerate(colours) for value in (place, *colour)]
    scale.NanColor = [0.8, 0.8, 0.8]
    scale.AutomaticRescaleRangeMode = "Never"
    scale.RescaleTransferFunction(0.0, max(speeds.CellData[name].GetRange()[1] for name in sharing) or 1.0)
    return scale


def show_pane(speeds, array, scale):
    _, title, quantity, _ = PANES[array]
    view = simple.CreateRenderView(registrationName=title)
    view.UseColorPaletteForBackground = 0
    view.Background = [1.0, 1.0, 1.0]
    view.OrientationAxesVisibility = 0
    view.InteractionMode = "2D"
    view.CameraParallelProjection = 1
    shown = simple.Show(speeds, view)
    shown.ColorArrayName = ["CELLS", array]
    shown.LookupTable = scale
    shown.Ambient, shown.Diffuse = 1.0, 0.0

    bar = simple.GetScalarBar(scale, view)
    bar.Title, bar.ComponentTitle = quantity, ""
    bar.Orientation, bar.WindowLocation = "Horizontal", "Upper Right Corner"
    bar.ScalarBarLength, bar.ScalarBarThickness = 0.35, 10
    bar.TitleColor = bar.LabelColor = [0.0, 0.0, 0.0]
    bar.DrawTickLabels, bar.RangeLabelFormat = 0, "%.3g"
    bar.Visibility = 1

    label = simple.AnnotateTimeFilter(registrationName=title, Input=speeds)
    label.Format = title + (", t = {time:g}" if array == "model" else "")
    text = simple.Show(label, view)
    text.Color, text.FontSize = [0.0, 0.0, 0.0], 18
    return view


def arrange(views, stacked):
    layout, place = simple.CreateLayout("compare"), 0
    split = layout.SplitVertical if stacked else layout.SplitHorizontal
    for number, view in enumerate(views[:-1]):
        split(place, 1 / (len(views) - number))
        layout.AssignView(2 * place + 1, view)
        place = 2 * place + 2
    layout.AssignView(place, views[-1])
    return layout


def aim(view, size, bounds, axes):
    """Fit the plane into the pane, below its band."""
    across, up, normal = axes
    width, height = (bounds[2 * axis + 1] - bounds[2 * axis] for axis in (across, up))
    columns, rows = size
    pixel = 1.03 * max(width / columns, height / max(rows - BAND, rows / 2))
    focus = [(bounds[2 * axis] + bounds[2 * axis + 1]) / 2 for axis in range(3)]
    focus[up] += pixel * BAND / 2
    eye = list(focus)
    # From this side the first axis points to the right.
    eye[normal] += (width + height) * (-1 if normal == 1 else 1)
    view.CameraFocalPoint, view.CameraPosition = focus, eye
    view.CenterOfRotation = focus
    view.CameraViewUp = [float(axis == up) for axis in range(3)]
    view.CameraParallelScale = pixel * rows / 2


def compare(for_picture=False):
    """Build the panes at the last time that has a snapshot. Returns their layout."""
    simple._DisableFirstRenderCameraReset()
    compared = written_times("UError")
    time = (compared or written_times("U"))[-1]
    plane, normal = middle_plane(open_fields(), time)
    speeds = add_speeds(plane)
    speeds.UpdatePipeline(time)

    arrays = list(PANES) if compared else ["model"]
    # All scales come first: showing a pane moves the pipeline to the pane's own time.
    scales = {array: colour_scale(speeds, array, arrays) for array in arrays}
    views = [show_pane(speeds, array, scale) for array, scale in scales.items()]
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    scene.AnimationTime = time

    bounds = speeds.GetDataInformation().GetBounds()
    across, up = (axis for axis in range(3) if axis != normal)
    shape = (bounds[2 * up + 1] - bounds[2 * up]) / (bounds[2 * across + 1] - bounds[2 * across])
    stacked = shape < 0.45
    layout = arrange(views, stacked)
    columns, rows = (1, len(views)) if stacked else (len(views), 1)
    width, height = WINDOW
    if for_picture:
        width, height = PICTURE_WIDTH, rows * (BAND + int(min(shape * PICTURE_WIDTH / columns, 1000)))
        layout.SetSize(width, height)
    for view in views:
        aim(view, (width / columns, height / rows), bounds, (across, up, normal))
    for number, view in enumerate(views[1:]):
        simple.AddCameraLink(views[0], view, f"camera{number}")
    return layout


PROGRAM = Path(servermanager.vtkProcessModule.GetProcessModule().GetProgramPath()).name
if not PROGRAM.startswith(("pvpython", "pvbatch", "python")):
    compare()
elif __name__ == "__main__":
    simple.SaveScreenshot(sys.argv[1] if sys.argv[1:] else "compare.png", compare(for_picture=True))
