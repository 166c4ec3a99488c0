"""The constants that steer the fits. None has a unit."""

import numpy as np

# The scalar memory length.

#: The decades of w that are searched: the error has several minima, and is flat where the model blows up.
SCALAR_EXPONENTS = np.linspace(-3, 2, 21)
#: Each makes the grid four times finer, so three give w to 1%.
SCALAR_REFINEMENTS = 3

# What the matrix is fitted to.

#: Several periods pin the frequency down; more than these add only cost.
LEAST_PERIODS, MOST_PERIODS = 4, 6
#: Snapshots of one run. More resolve no further harmonic that the modes hold.
MOST_TARGETS = 160
#: What an interpolated cycle counts for, beside a real run. It is there to settle what the runs leave open.
INTERPOLATED_SHARE = 0.1
#: The squared error of a state, over the squared amplitude, counts up to this; so does one that blew up.
LOST = 100.0
#: A disturbed run's distance from the cycle is taken so many periods before its end, which favours no phase.
RECOVERY_STOPS = np.array([0.75, 0.5, 0.25, 0.0])
#: A run that is lost says nothing of how to mend it, so its disturbance shrinks until it is not.
SHRINKING = (1.0, 0.5, 0.2, 0.05)

# The way to the matrix.

#: Starting points w I, over the balanced weight. The later ones are tried only while no model is stable.
STARTS = (1.0, 0.25, 3.0)
#: Short pieces cannot drift out of phase with the data, so the fit begins with them: (pieces, prior).
APPROACH = ((24, 1e-3), (6, 1e-4))
#: The prior then weakens tenfold at a time, to this share of the error that remains, or to the floor.
PRIOR_SHARE, PRIOR_FLOOR = 0.005, 1e-8
#: (periods allowed for recovery, the cost of missing it by one amplitude over the error), mildest first.
RECOVERY = ((10, 3.0), (20, 30.0), (20, 300.0))
#: A cycle whose energy is further off than this gets more weight on recovery: that error lasts for ever.
FITTED_ENERGY_TOLERANCE = 0.004
#: An open-ended run is easily overfitted. So these priors are tried on a share of its window, and the strongest
#: is kept that predicts the rest within a factor of the best.
STRENGTHS = tuple(10.0**-power for power in range(8))
TRIAL_SHARE, AS_GOOD = 0.75, 3.0

# The minimiser.

#: It ends after so many steps, or when one gains less than this share: later ones change no verdict.
ITERATIONS, LEAST_GAIN = 20, 3e-3
#: A step is corrected this often with the same derivatives: that follows a curved valley cheaply.
CORRECTIONS = 3
#: How often a failed step is damped fivefold. Ten times leave no step at all.
RETRIES = 10
#: For the step within the barrier, which usually takes a handful.
BARRIER_ITERATIONS = 30

# Forces between two viscosities.

#: Where in each gap, in log ν, their amplitudes are restored.
FORCE_SHARES = (0.25, 0.5, 0.75)
#: How much more it matters to leave the forces of the real runs alone.
REAL_FORCE_WEIGHT = 30.0
#: Keeps the correction small in directions that no cycle visits.
FORCE_RIDGE = 1e-2

# Pressure and other fields.

#: On a limit cycle the monomials are nearly dependent. Directions weaker than this share of the strongest
#: are damped, so that a state off the cycle still gives a sane field.
FIELD_RIDGE = 1e-3
#: Each direction that is kept costs one stored field.
MOST_MAP_FIELDS = 64

# Models of many modes.

#: How much worse than the best a smaller model may predict and still be chosen, and the RMS error that always does.
NEARLY_AS_GOOD, GOOD_ENOUGH = 1.1, 0.002
#: Where only the equation leads beyond the runs, a larger model is chosen if it is within this factor of the best.
#: Nor may the noise ask for a ridge that errs by more.
LARGER_SLACK = 1.5
#: A loss of RMS error, over the best, that is no reason for a weaker ridge: away from the data, that would cost more.
UNTELLING_LOSS = 1.05
#: How strongly the closure is drawn to zero, beside the mean square of what each entry multiplies.
RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
#: So many modes have much data behind them, and are dear to try. They get no damping, and these ridges alone.
MANY_MODES, FEWER_RIDGES = 96, (1e-2, 1e-1, 1.0)
#: Their final ridge is the square of so many times the share of da/dt that stays unexplained: a direction of the
#: features that is fainter than that would fit noise. The search ends on a ridge that keeps this share of the last.
NOISE_MARGIN, SETTLED_RIDGE = 5.0, 0.7
#: A disturbance of a passive scalar is followed for so many periods, and may grow by this in their later half: in a
#: closed and insulated domain, it neither grows nor decays.
PASSIVE_PERIODS, PASSIVE_GROWTH = 32, 1.1
#: A random one that has shrunk to this share has no part that grows, and is followed no further.
WASHED_OUT = 1e-4
#: What the inputs alone can explain is put down to them, since they cannot make a model unstable. They count as so
#: many times larger than they are.
INPUTS_FIRST = 100.0
#: Multiples of the damping that washes out any disturbance, which is at least so many times one over the period.
DAMPINGS, LEAST_DAMPING = (0.0, 1.0, 5.0), 2.0
#: Where more modes are needed, the equation serves, and a quadratic correction would only fit noise.
MOST_MODES_WITH_LOSSES = 16
#: A candidate is frail if the next weaker ridge errs so many times as much. A handicap counts its error so many times.
FRAIL, HANDICAP = 10.0, 1.4
#: How long a fine mode remembers, over the Galerkin model's shortest time scale. Without any memory, its drain could
#: not outweigh what K hands to it.
SHORTEST_MEMORY, LONGEST_MEMORY = 0.1, 10.0
#: A mode counts as at least this share of the strongest, so that the little that it shows gives it no large gain.
FAINT_MODE = 0.03
#: The runs are cut into stretches of about so many periods, long enough for a wrong growth rate to show.
STRETCH_PERIODS = 4.0
#: Every so-manyth is left out, to choose by. More than so many add only cost.
LEFT_OUT_EVERY, MOST_LEFT_OUT = 4, 5
#: Snapshots at each end of a run, and beside a gap, whose time derivatives are too poor to fit.
ROUGH_EDGE = 2
#: So many of the best candidates are tried until one stays bounded in the long run.
BOUNDED_TRIES = 5
#: That one is taken unless it errs so many times as much as the best.
BOUNDED_SLACK = 4.0
#: Their other fields are linear in all variables, and quadratic in the inputs and so many modes.
QUADRATIC_MODES = 16
#: Its monomials are far from dependent, so a weak ridge does.
MANY_MODES_FIELD_RIDGE = 1e-3

# Rehearsal.

#: It has at most so many modes. They must miss less than this share of the RMS fluctuation, and a model that follows
#: the record more closely than that needs no rehearsal.
MOST_REHEARSED_MODES, REHEARSED_MISS = 48, 0.03
#: The ridge of each round.
REHEARSAL_RIDGES = (1e-3, 1e-4, 1e-4, 1e-5, 1e-5, 1e-5, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6)
#: A run teaches for so many periods, or until it is this share of the RMS fluctuation off. Each of its states counts
#: for this share of a true one.
REHEARSED_PERIODS, FARTHEST_STRAY, STRAYED_SHARE = 7.0, 0.15, 0.5

# Feedback laws.

#: The law's lag, in periods. It makes the input smooth: a kink would make the pressure jump.
LAG = 0.05
#: The runs that a law is judged on last so many periods, and the first third does not count.
DESIGN_PERIODS = 12
#: What the mean square of an input costs at its limit, where the free flow costs 1.
EFFORT = 0.3
#: Beside the regulators' gains, those of so many leading modes are varied.
STEERED_MODES = 8
#: Of the cross-entropy method.
POPULATION, GENERATIONS = 24, 14
