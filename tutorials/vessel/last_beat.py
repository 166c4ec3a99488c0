"""Usage: last_beat.py CASE TABLE RATE. The vessel's flow split and wall shear stress in the last beat of a table."""

import sys

import numpy as np

import foamrom

BLOOD_DENSITY = 1060  # kg/m³. OpenFOAM's stresses are over the density.

case, table, rate = sys.argv[1:]
rows, flow_rates = np.loadtxt(table, delimiter=",", skiprows=1, unpack=True)
model = foamrom.load(case)
basis = foamrom.load_basis(case)
states = model.predict(rows, basis.project(rows[0]), inputs={"inlet": flow_rates}, start_time=rows[0])
beat = states[rows > rows[-1] - 60 / float(rate) + 1e-6]

outputs = model.outputs(beat)
wide = outputs["wide_flowRate"]
total = wide + outputs["narrow_flowRate"]
shares = 100 * wide / total
print(f"Of {1e6 * total.mean():.2f} ml/s, the wide branch takes {100 * wide.sum() / total.sum():.1f}%.")
print(f"Within the beat, its share goes from {shares.min():.1f}% to {shares.max():.1f}%.")

stresses = BLOOD_DENSITY * np.linalg.norm(basis.fields(beat)["wallShearStress"], axis=2)
averaged = stresses.mean(axis=0)
print(f"The wall shear stress is {averaged.min():.2f} to {averaged.max():.2f} Pa in the mean, by the place.")
print(f"Its peak is {stresses.max():.2f} Pa.")
