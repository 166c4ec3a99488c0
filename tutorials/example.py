"""foamrom from Python, on the demo. Usage: python example.py CASE, where `foamrom demo CASE` has run."""

import sys
from pathlib import Path

import numpy as np

import foamrom

case = Path(sys.argv[1])
summary = foamrom.run(case, probes=[(0.3, 0.05, 0.1)])
print(f"Held-out RMS error of U: {summary['models']['eapg-matrix']['heldOutRmsError']:.1%}")

# The model gives the modes' coefficients, and from those the forces and probes.
model = foamrom.load(case)
times = model.start_time + model.period * np.linspace(0, 100, 4001)
states = model.predict(times)
print(f"Mean drag over 100 periods: {model.outputs(states)['Cd'].mean():.3f}")

# Many runs in one call: from other amplitudes, the model returns to its cycle.
runs = model.predict(times, np.outer([0.5, 1.0, 1.5], model.initial_state))
print("Lift amplitudes at the end:", model.outputs(runs)["Cl"][:, -80:].max(axis=1).round(2))

# A filter finds the phase from the lift alone, one sample at a time.
estimator = model.estimator(["Cl"], noise=0.05)
for time, lift in zip(times[15:115], model.outputs(states[15:115])["Cl"], strict=True):
    estimate = estimator.update(time, [lift])
print(f"The estimate is off by {np.linalg.norm(estimate - states[114]) / np.linalg.norm(states[114]):.1%}")

# The basis turns coefficients into fields, and time directories into coefficients.
basis = foamrom.load_basis(case)
state = basis.project(case / "0.328")
print(f"Largest speed at t = 0.328: {np.linalg.norm(basis.fields(state)['U'], axis=1).max():.1f} m/s")
basis.to_pyvista(state).save(case / "flow.vtu")  # With a display, .plot(scalars="U") shows it.
