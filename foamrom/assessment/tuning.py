"""The constants that steer a verdict."""

# Finding a limit cycle.

#: From a state near the cycle Newton's method needs three or four. If these do not do, there is none nearby.
NEWTON_ITERATIONS = 12
#: Runge-Kutta steps in a period: enough for smooth harmonics, and a bound on the cost of a stiff model.
LEAST_STEPS, MOST_STEPS = 64, 4096
#: A step in units of the model's shortest time scale, well inside the method's stability limit of 2.8.
RUNGE_KUTTA_STEP = 0.4
#: A multiplier closer to the unit circle than this is neutral, within the error of the steps.
NEUTRAL = 1e-4

# Following a run to its end.

#: In periods. A drift too slow to show in these is of no concern.
LONG_RUN = 1000
#: States in a period, which are enough to find where the run last passed by.
SAMPLES = 64
#: A run this close to a stable cycle or point, relative to its amplitude, has arrived.
ARRIVED = 0.02
#: A run that is not periodic is followed for this many times its window.
WINDOWS = 64

# Judging where it ends.

#: The multiples of the initial state from which a model must come back: one inside the cycle, and one outside.
#: The fit trains on these.
SCALED_STARTS = (0.5, 1.5)
#: So it must also come back from this many states that the fit never saw, each off by this share of the amplitude.
RANDOM_STARTS, RANDOM_DISTURBANCE = 4, 0.5
#: How closely a cycle must match the data to be theirs: in energy, in period, and in distance over the amplitude.
ENERGY_TOLERANCE, PERIOD_TOLERANCE, DISTANCE_TOLERANCE = 0.05, 0.02, 0.2
#: A swing with less than this share of the data's energy has decayed.
DECAYED = 0.5
#: A prediction holds while its error stays below this share of the data's amplitude.
HORIZON_TOLERANCE = 0.1
#: A squared error above this share of the fluctuation energy shows in a picture of the flow.
VISIBLE_ERROR = 0.01
#: Force coefficients that miss the solver's by more than this share draw a warning: the modes alone miss less.
FORCE_MISMATCH = 0.02
#: A coefficient counts as at least this share of the largest, since the moment on a round body is next to nothing.
NEGLIGIBLE_FORCE = 0.02

# Models of many modes.

#: In the long run, each input is held at each end of its range for so many periods in turn.
HELD_PERIODS = 25
#: A run under steady inputs is given so many periods to settle on its cycle, which is then measured over the last few.
SETTLING_PERIODS, MEASURED_PERIODS = 60, 8
#: It has settled if each of those periods ends this close to where it began, relative to the amplitude.
SETTLED = 0.05
#: A start is outside the training data if it is this share of their amplitude from all of them, or from their modes.
OFF_THE_DATA = 0.2
#: Held-out snapshots that swing by less than this share of what their run does have come to rest.
AT_REST = 0.1
#: So have those that swing by less than this share while no input moves by more than `STEADY_INPUT` of its range.
DYING_DOWN, STEADY_INPUT = 1 / 3, 0.01
#: A long run under inputs is split over so many runs, which share each pass over the operators. All but the first
#: start off the data by this share of their amplitude.
LONG_RUNS, LONG_RUN_DISTURBANCE = 10, 0.2

# Flows that do not repeat.

#: So many forecasts start among the held-out snapshots, and last at most so many periods.
FORECAST_STARTS, FORECAST_PERIODS = 24, 8
#: A forecast is lost once its RMS error is this share of the fluctuation. The mean flow itself errs by 1.
LOST_FORECAST = 0.5
#: The record's sampling error follows from the scatter of so many parts of it.
RECORD_PARTS = 8
#: A record is long enough if its halves agree this well in their mean, over the fluctuation, and in their energy.
WANTED_MEAN, WANTED_ENERGY = 0.15, 0.05
#: A long run may be off by so many times that, or so many times the sampling error if that is larger.
SAMPLING_SLACK = 2.0
#: Tolerances of runs that serve only for their statistics, and of those that only steer or may blow up. The latter
#: leaves half a percent in a period, which is still far less than the model's own error.
STATISTICS_RTOL, ROUGH_RTOL = 3e-3, 1e-2
#: A model with other statistics is matched to the record's by so many runs.
MATCHING_RUNS = 32
#: Each stage's swings, and the shares of an error that it undoes in a swing: of a mean or variance for the moment, at
#: the stage's start and end; of those for good; and of a correlation. The first fades, since the model will have to do
#: without it. The last stage holds the couplings, whose noise changes the energy.
MATCHING_STAGES = (64, (0.35, 0.07), 0.15, 0.1), (96, (0.05, 0.05), 0.03, 0.03), (96, (0.03, 0.03), 0.02, 0.0)
#: A variance counts as too large by at most so many times itself.
LARGEST_EXCESS = 2.0
