"""The constants that steer how a model is run."""

#: A state this many times the size of the training data has blown up. A flow with no cycle may truly grow far.
BLOW_UP_FROM_CYCLE, BLOW_UP_OTHERWISE = 10.0, 1e4
#: Below this, rounding errors alone would reject every step.
LEAST_RTOL = 1e-14
#: Of the curve through a periodic run. Higher ones hold less energy than the modes miss.
ORBIT_HARMONICS = 10
#: Two cycles that correlate less than this are different flows, and nothing is assumed between them.
LEAST_CORRELATION = 0.3
#: The slack of the trained range, which lets a viscosity be typed with five digits.
TYPED_VISCOSITY = 1e-4
