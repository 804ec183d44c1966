"""The tuned numbers of the stages and the slides, each with its reason."""

from convexsnn.kernels.convex.types import Window

# One stage.

# In time constants. Rates settle in about one, and a window of one and a half resolves them to under a jump.
WINDOW = Window(settle=1.0, duration=2.5)
BRIEF_WINDOW = Window(settle=0.0, duration=0.75)  # from silence, before a slide, which needs to know only who fires
# What a count of spikes is divided by for a rate. The burst at the onset holds one time constant's worth.
COUNTED_TIME = WINDOW.duration - WINDOW.settle
BRIEF_COUNTED_TIME = BRIEF_WINDOW.duration + 1

JUMPS = 6.0  # in the worst voltage error. More gains more in a stage, for more spikes.
BRIEF_JUMPS = 3.0  # the same before a slide. Fewer would let fewer neurons fire, and so take more stages.
FINEST_JUMP = 1e-300  # for an item that is exact already, whose margins are divided by it
COARSER, FINER = 2.0, 1.2  # after a stage that ran out of spikes the jump is made coarser at once; it comes back slowly
THRESHOLD = 0.501  # in resets: a hair above a half, or the two neurons of an equality would trade spikes for ever
NEVER = -1e20  # the drive, in jumps, of a neuron that cannot fire; finite in float32, even times a weight

# How many jumps of a rate are left to spikes, and so how far it can fall in a stage.
LEAST_SPIKING = 2 * JUMPS  # enough to undo the worst error
MOST_SPIKING = 8192.0  # beyond it, float32 margins would no longer resolve a jump well
MOMENTUM = 3.0  # times the jumps by which the rate last changed, so that it can speed up along a valley

BRIEF_DEPTH = 1.5  # jumps below threshold, beyond which a neuron sits out a brief stage. Fewer would take more stages.
WITHIN_REACH = 2.0  # times the largest spiking rate, beyond which it sits out any other

# A spike cost about the present rates keeps every stage feasible, and so finite. It halves with each stage, to let
# rates move along valleys; the least is what float32 can still add to a unit reset.
FIRST_COST, LEAST_COST = 0.01, 1e-5

# When spikes have done their part, or have stalled.

X_TOLERANCE = 5  # times raw_tol. The objective is flat at its minimum, so x is further off than the objective.
# A stage should gain a digit. Spikes have stalled when they do not halve the residual in so many stages, or in
# this share of the budget, which by default is about half a second.
STALLED_STAGES, STALLED_SHARE = 8, 0.02
MOST_STAGES_ALONE = 200  # proximal steps count as progress, and could put off a stall for ever
FIGHTING = 0.05  # rates that move the error by less than this share of their own change may prove infeasibility

# Slides.

TURNS = 4  # that each neuron gets in a slide. One that is still above threshold after them will fire again.
LITTLE_CANCELLED = 0.03  # of the squared length. A pass of Gram and Schmidt that leaves more needs no second one.
MIX_ROUNDING = 1e-15  # what is left outside of a dependent atom, for each unit of its mix
NEAR = 1e-9  # of the error's size, for a voltage error that may well be rounding
NEAR_OF_TARGET = 1e-6  # the least that counts as the error's size, where the target is fitted exactly
MOST_NEAR_STAGES = 20  # each removes the worst margin, so what is left after them is rounding that comes back
IDLE_SLIDES = 50  # beside one for every four entries: on a degenerate corner, so many may pass before the error halves
RELAXATION, MOST_LAXNESS = 30.0, 1e6  # after them, more is taken for rounding; but it stays below the default tol
JUDGED_EVERY = 16  # slides, so that the best point is never far behind
WEIGHT_ROUNDING = 1e-6  # of a float32 weight between unit atoms
CHEAP_TO_MEASURE = 512  # numbers in the atoms, up to which measuring the overlaps is quicker than estimating them
TRUSTED = 30  # times their doubt, above which estimated margins pick the same neurons as measured ones

# Polishing a working set.

MOST_POLISH_WORK = 1e8  # operations for a slide, or a few stages' worth. Beyond that, conjugate gradients are cheaper.
GRADIENT_OPERATIONS, LEAST_ROUNDS = 1e7, 30  # that those get: on coefficients, and in any case
GRADIENT_GOAL = 1e-18  # of the squared residual, at which they stop early
GRADIENT_RIDGE = 1e-12  # which keeps dependent atoms finite
PRUNINGS = 4  # how often a polish drops the neurons whose rate came out with the wrong sign, and solves again

# Limits.

MOST_STAGES = 600  # of spikes alone. A stage may fire no spike, so the budget would not end every solve.
SLIDES_AN_ENTRY = 50  # stages beyond those: a slide may add just one neuron, and each may leave many times
# The default budget is about this many operations, or tens of seconds. A spike costs one for each neuron that is
# simulated, of which there are seldom more than MOST_SIMULATED, and a fixed overhead.
OPERATIONS = 3e10
MOST_SIMULATED = 2000
SPIKE_OVERHEAD = 300
CANDIDATES = 256  # silent members that a back end simulates if there are more, beside twice those that are firing
LEAST_STAGES = 10  # that share the default budget, so that Ctrl-C waits for a few seconds at most
STAGE_OVERHEAD = 1e5  # operations beside those for spikes, which bounds the slides of a small item that is stuck
PASSES_OVER_FACE = 20  # that a slide makes
MOST_WORK = 4 * OPERATIONS  # these operations are vectorised, and go so much faster than those of spikes
PAUSE = 1e9  # operations after which Python regains control, and so sees Ctrl-C
MOST_KEPT = 2**24  # numbers in the weights that are kept, 64 MB; and in a working set's atoms, seconds of sliding
LOGGED = 2_000_000  # spikes that a recorded stage keeps, shared by the batch: 32 MB
LOGGED_AN_ITEM = 20_000  # as many as a raster can show


def default_steps(neurons: int) -> int:
    return int(OPERATIONS / (min(neurons, MOST_SIMULATED) + SPIKE_OVERHEAD))
