"""The numbers that pace the stages, for the compiled loop and for the one in torch."""

from convexsnn.kernels.convex.types import Window

# In time constants. Rates settle in about one, and a window of one and a half resolves them to under a jump.
WINDOW = Window(settle=1.0, duration=2.5)
BRIEF_WINDOW = Window(settle=0.0, duration=0.75)  # from silence, before a slide, which needs to know only who fires

JUMPS = 6.0  # in the worst voltage error. More gains more in a stage, for more spikes.
FINEST_JUMP = 1e-300  # for an item that is exact already, whose margins are divided by it
THRESHOLD = 0.501  # in resets: a hair above a half, or the two neurons of an equality would trade spikes for ever
NEVER = -1e20  # the drive, in jumps, of a neuron that cannot fire; finite in float32, even times a weight

# How many jumps of a rate are left to spikes, and so how far it can fall in a stage.
LEAST_SPIKING = 2 * JUMPS  # enough to undo the worst error
MOST_SPIKING = 8192.0  # beyond it, float32 margins would no longer resolve a jump well
MOMENTUM = 3.0  # times the jumps by which the rate last changed, so that it can speed up along a valley

# A spike cost about the present rates keeps every stage feasible, and so finite. It halves with each stage, to let
# rates move along valleys; the least is what float32 can still add to Q's unit diagonal.
FIRST_COST, LEAST_COST = 0.01, 1e-5

# After a stage that ran out of spikes the jump is made coarser at once, and it comes back slowly.
COARSER, FINER = 2.0, 1.2

MOST_STAGES = 600  # of spikes alone. A stage may fire no spike, so the budget would not end every solve.
# A stage should gain a digit. Spikes have stalled when they do not halve the residual in so many stages, or in
# this share of the budget, which by default is about half a second.
STALLED_STAGES, STALLED_SHARE = 8, 0.02
X_TOLERANCE = 5  # times raw_tol. The objective is flat at its minimum, so x is further off than the objective.

# The default budget is about this many operations, or tens of seconds. A spike costs one for each neuron that is
# simulated, of which there are seldom more than _MOST_SIMULATED, and a fixed overhead.
OPERATIONS = 3e10
_MOST_SIMULATED = 2000
SPIKE_OVERHEAD = 300
LEAST_STAGES = 10  # that share the default budget, so that Ctrl-C waits for a few seconds at most

_LOGGED = 2_000_000  # spikes that a recorded stage keeps, shared by the batch: 32 MB
_LOGGED_AN_ITEM = 20_000  # as many as a raster can show


def default_steps(neurons: int) -> int:
    return int(OPERATIONS / (min(neurons, _MOST_SIMULATED) + SPIKE_OVERHEAD))


def counted_time(window: Window) -> float:
    """What a count of spikes is divided by for a rate. The burst at the onset holds one time constant's worth."""
    return window.duration - window.settle if window.settle else window.duration + 1


def spike_cost(stages: int, stalled: bool) -> float:
    """Slides follow the valleys, so then spikes need not."""
    return FIRST_COST if stalled else max(FIRST_COST * 0.5**stages, LEAST_COST)


def log_room(items: int) -> int:
    """The spikes that a recorded stage keeps of each item."""
    return min(_LOGGED // max(items, 1), _LOGGED_AN_ITEM)
