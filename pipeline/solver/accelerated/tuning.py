"""Every tuning constant of the accelerated solver, with its reason.

Doses are shares of the reference dose, which is the highest that a goal asks for, and volumes of
the largest target. So nothing depends on the scale of either. A set's first weight is 1.
"""

# The descent.
STEPS_PER_ROUND = 8  # with fewer, the multipliers step before the descent has answered them
MEMORY = 14  # older pairs describe sets that have moved since
SLACK_CURVATURE = 5.0  # of the mean: rows that are slack now may not be after the next step
LEAST_CURVATURE = 0.03  # of the mean: a beamlet that barely touches the rows may not run away
WINDOW = 0.05  # about how far a dose moves between two looks at the whole grid

# The multipliers.
FIRST_DEPTH = 0.02  # the deepest shift at first: soft sets let the descent take long steps
LAST_DEPTH = 0.002  # and at last: goals that are closer than this push past each other
MARGIN = 0.2  # of the depth: aiming inside a limit meets it in finitely many rounds
BLUR = 0.4  # of the exempt volume, at the first depth: sample points are no reason to turn
STRIDE = 4.0  # the most that a weight, price or depth changes at once, or the descent is lost

# The ranks.
PRICE = 0.12  # several times what a goal needs against the steering, so only rivals make it yield
BOUND_PRICE = 50.0  # per volume: enough for one corner of a target to win against the steering
FAINTEST = 1e-3  # of a rank's price: what lower ranks may still pull once it is at its nearest
ROOM = 0.003  # of a missed goal's dose: with none, lower ranks could not move at all

# When to stop.
ROUNDS = 4  # the fewest that show a trend, or that let the steering shape a plan
SHRINK = 0.8  # a miss that falls below this share of what it was is still being mended
STALL = 4e-5  # a steadier strain at the last depth is within 1% of a convex optimum
MOST_CYCLES = 3000  # for one run, and for all trials together; cycles, so that runs repeat
FEW_BEAMLETS = 100  # with no more than these, local traps are common and restarts are cheap

# The steering.
INTEGRAL = 0.0025  # the cost of dose anywhere: more than this loses conformity with photons
EVEN = 0.04  # the stiffness of a target's prescribed dose: weak, so that its goals shape it
FALL_OFF = 0.4  # the stiffness against high dose outside the targets, which sets the conformity
FLOOR = 0.85  # lower doses than this share of the prescription are left to INTEGRAL
FALL_MM = 8.0  # about a penumbra: the distance over which the wished-for dose falls to FLOOR

# The minimum weight.
CLOSED_SHARE = 0.4  # of the light spots, at a time: their neighbours must be left to take over
