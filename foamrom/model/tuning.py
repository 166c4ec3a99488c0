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
#: Fixed Runge-Kutta steps in a period: enough for the harmonics that carry energy, and a bound on a stiff model's cost.
STEPS_PER_PERIOD = (24, 400)
#: A step times the model's fastest rate stays below this, inside the method's limit of 2.8.
STABLE_STEP = 2.0
#: An input has left the training data once it is outside their range by this share of it.
INPUT_SLACK = 0.05
#: A state has, once it is this many times as far out as any of them, with each mode measured by its own size.
STATE_SLACK = 1.5
#: No mode counts as smaller than this share of the largest: what weaker ones do is harmless.
WEAK_MODE = 0.03
