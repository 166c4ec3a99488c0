"""Usage: heat_loss.py ROM. The heated bar's loss in watts, from the sweep and the prediction in the folder ROM."""

import sys
from pathlib import Path

import numpy as np

AIR = 300  # K
HEAT_CAPACITY = 1186  # ρ c_p in J/(m³ K). foamrom's heat flows are over it.
CONDUCTIVITY = HEAT_CAPACITY * 1.5e-5 / 0.7  # ρ c_p ν / Pr
DEPTH = 0.01  # Of the mesh, in m.


def columns(path):
    """The last comment line names them."""
    names = [line for line in path.read_text().splitlines() if line.startswith("#")][-1].split()[1:]
    return np.genfromtxt(path, names=names)


def watts_per_metre(heat_flow):
    return HEAT_CAPACITY * heat_flow / DEPTH


folder = Path(sys.argv[1])
for point in columns(folder / "sweep.dat"):
    loss = watts_per_metre(point["body_heatFlow_mean"])
    # Nu = h D / k, and the bar has four sides of the width D.
    nusselt = loss / (4 * CONDUCTIVITY * (point["body_T"] - AIR))
    print(f"At {point['body_T']:.0f} K the bar loses {loss:5.2f} W/m, with Nu = {nusselt:.2f}.")

outputs = columns(folder / "outputs.dat")
losses = watts_per_metre(outputs["body_heatFlow"])
times = outputs["Time"] - outputs["Time"][0]
print(f"Heated up, it needs {losses.max():.2f} W/m after {times[losses.argmax()]:.2f} s,", end=" ")
print(f"and {losses[times > times[-1] - 1].mean():.2f} W/m in the last second.")
