"""The thresholds that steer a search, each with its reason.

They decide what is tried, and for how long. None decides a status: the checks' own limits do that.
Differences in the objective are relative to its size. Effort is iterations times mesh intervals.
"""

# When two solutions are one optimum. The more they are refined, the closer they must be.
IDENTICAL = 1e-7  # two starts that reach one point of one program differ by no more
SAME_UNREFINED = 1e-4  # on one first mesh: far above the optimiser's tolerance, and below that mesh's error
ROUGH = 1e-3  # to which every optimum is refined before ranking, at about a tenth of the full cost
SAME_REFINED = 20  # tolerances: a rival is refined to three, and lengthened to ten
SAME_IN_PERIODS = 1e-5  # periods have no mesh error, but a cut horizon has its own
SAME_POLICY = 0.03  # of a control's size, in the discounted mean: what a rough mesh does to a jump
SPURIOUS = 0.3  # an optimum whose estimated error is this large lives on that error

# When a start is seen to be arriving at a known optimum, which saves the last third of its iterations.
ARRIVING_POLICY = 0.01  # tighter than SAME_POLICY, since the iterate is still moving
ARRIVING_GAP = 5e-4  # the most that the duality gap may excuse

# When an optimiser that creeps along a level valley may stop: the gain of a dozen iterations.
NEGLIGIBLE_GAIN = 0.1  # tolerances
NEGLIGIBLE_IN_A_START = 1e-4  # which is refined later, and whose mesh errs by more

# Starts.
LONG_START = 50  # iterations, or twice the usual
NEAR_BARRIER = 1e-3  # for a guess that is worth staying near, as one that keeps its limits is
LOW_LEVEL, HIGH_LEVEL = 0.02, 0.98  # of a control's range: near its bounds, where a cost may be infinite
FIRST_INTERVALS = 60  # enough for a wave or two, so that a start can find its basin
FIRST_INTERVALS_IF_LARGE = 40
MANY_STATES = 20  # beyond this a start takes seconds, and only three are tried
NEAR_TIE = 0.05  # between two regimes, from which visits to the other one are tried
MOST_VISITS = 6  # after which discounting leaves each further one under the tolerance
MOST_RIVALS = 4  # in discrete time, where each is lengthened to the best one's horizon
FARTHEST_STEP = 0.15  # a neighbour's optimum whose value moves by more has jumped to another branch

# Shares of the work. The whole solve is bounded by `budget`.
MOST_EFFORT = 600_000  # for one formulation: some fifty times what a usual one takes
PULSING_EFFORT = 80_000  # after this, a policy that pulses is taken to chatter
FALLBACK_EFFORT = 150_000  # for another formulation, once one has come close
RIVAL_EFFORT = 30_000  # a rival is only listed, so it gets about what a usual optimum takes
FENCED_EFFORT = 40_000  # a runaway shows long before its optimum is resolved
POLISH_EFFORT = 15_000  # for paths that the objective does not feel: five times what most need
LEAST_REPORT_EFFORT = 20_000  # the reports get as much as the objective took, and at least this

# Meshes.
MOST_INTERVALS = 2500  # beyond this the barrier, and not the mesh, limits the accuracy
MANY_INTERVALS = 150  # from here IPOPT takes seconds, and comes only after every quicker try
MOST_ROUNDS = 14  # of refinement: five pieces in each would resolve a jump to rounding
POLISH_ROUNDS = 5  # of those, for paths that the objective does not feel
MANY_VARIABLES = 24  # states and controls, beyond which one round of polish is all that is affordable
MOST_HALVINGS = 4  # each after a tighter aim; a check that still fails will not be cured by the mesh
MOST_TIGHTENINGS = 3  # for the reports, each of which doubles the mesh
TIGHTENING = 16  # by which each lowers the aim: what halving a mesh gains at fourth order
MOST_CROSSINGS = 40  # of jumps, each with a moving node that couples a whole stretch of the mesh

# Kinks and jumps, rounded over a share of their size.
FIRST_SMOOTHING = 1e-2  # about what a first mesh can resolve
SHARPENING = 8  # a larger step takes Newton's method outside the rounded corner
FINEST_SMOOTHING = 1e-9  # the optimiser's own tolerance
EASING_STEPS = 3  # of sharpening undone, so that the points of a new mesh can cross a kink
ROUNDINGS_IN_PERIODS = (3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7)  # with no mesh, all are taken at once

# Infinite horizons, with the discount factors at which things change.
SLOW_DISCOUNTING = (
    1e-2  # per quick time: most intervals are then long, and controls are calmed from the start
)
FIRST_CUT = 1e-4  # a first horizon goes no further, since the tail holds the rest to the tolerance
MOST_OF_THE_WEIGHT = 0.25  # three quarters of the objective have passed
FAINTEST_ON_A_MESH = 3e-5  # later, the optimiser's barrier outweighs the payoff and bends the controls
FAINTEST_IN_PERIODS = 1e-5  # likewise, where no short interval makes the weights smaller still
MOST_LENGTHENINGS = 26  # doublings, which reach 1e8 times the first horizon
MOST_FRESH_STARTS = 4  # after a lengthening that mattered; later ones only follow the best
MOST_CONTINUATIONS = 6  # solves from the end of the trusted path, for a report that looks further

# Differential dynamic programming.
BARRIERS = (1e-4, 3e-7, 3e-9)  # of a period's cost: to rank regimes, to compare horizons, and for the answer
FIRST_SWEPT_PERIODS = (400, 2400)  # half of the most is still longer than immunity usually lasts
FAINT_STATE = 1e-5  # of its peak: a state this small moves no objective at the tolerance, but may come back
MANY_SWEPT_STATES, MOST_SWEPT_STATES = 24, 80  # a sweep costs their square: Newton goes first, and alone
MOST_SWEEPS = 80  # on one horizon; a run that needs more goes on with them on the next
MOST_SWEPT_UNKNOWNS = 3_000_000  # states in all periods: a sweep then takes some five seconds

# Sizes in discrete time, in unknowns.
LARGE_PROGRAM = 5000  # from here on the stacked conditions are quicker than an optimiser
LARGE_ROUGH_PROGRAM = 20_000  # with kinks or linear controls, which those conditions take less well
TOO_LARGE_PROGRAM = 100_000  # an optimiser would take minutes on the first horizon
MOST_DIRECT_UNKNOWNS = 150_000  # room to lengthen a horizon that was just short of too large
MOST_STACKED_UNKNOWNS = 600_000  # about a gigabyte of factors
MOST_POLISHED_UNKNOWNS = 150_000  # a longer path takes Newton seconds a step, and is left to the sweeps
FEW_STACKED_UNKNOWNS = 60_000  # solved in under a second, so lengthened for the reports' sake too
