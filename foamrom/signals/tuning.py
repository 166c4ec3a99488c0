"""The constants that steer the search for a cycle. A mismatch is a squared distance over the variance."""

#: For training. Fewer cannot tell a trend from a wave.
MIN_SNAPSHOTS = 8
#: Snapshots a period below which the third harmonic has fewer than four each.
FEW_PER_PERIOD = 11.5
#: The leading POD coordinates in which a record is studied. The rest add cost, and no say.
COORDINATES = 128
#: Variance over mean square. Values rounded to six digits stay below this.
STEADY = 1e-9

#: One period of snapshots leaves out the one that would repeat the first, and may be rounded down.
CLOSING_STEPS = 1.6
#: Of the Fourier series of a cycle. Higher ones are below the rounding of the files.
MAX_HARMONICS = 48
#: The mismatch below which a lag is worth trying as the period.
NEAR_RETURN = 0.3
#: So many of the shortest such lags are tried, which reaches past two period doublings.
CANDIDATES = 4
#: The mismatch to the limit cycle from which on snapshots are kept: a tenth of a good model's error.
CONVERGED = 1e-5
#: The most that a periodic flow may differ from its cycle: by smooth wandering, and by noise.
WANDERING, NOISY = 1e-3, 2e-2
