"""The empirical constants of the fit. docs/method.md lists their rules, with what each gains.

They are read as `rules.NAME` when used, so that the study `ablation` can switch each rule off.
A new one must show its gain there.
"""

import math

# The prior of the hyperparameters: the mean and standard deviation of each one's logarithm, for
# inputs of unit range.
LENGTHSCALE = (math.log(0.5), 1.0)  # Before the factor √d by which distances grow.
SHARED_LENGTHSCALE_SD = 1.0  # Of an offset that all inputs share, so that they inform each other.
SMOOTHER_ABOVE = 1.1  # What a level adds to the one below is smoother than either.
LINK_LENGTHSCALE = (math.log(4), 1.75)
SOLVER_NOISE = (-5.0, 4.0)  # Over the outputscale, like the next.
INFERRED_NOISE = (-3.0, 4.0)
OUTPUTSCALE_SD = 4.0
SLOPE_SD = 4.0  # In these units, the slope of an output that equals the lower one.

# The prior of the candidates: log probabilities. All kernels and scales are equally likely.
UNLINKED_PRIOR = -7.0  # Whoever passes cheap runs expects them to help.
HINT_PRIOR = -6.0  # A logarithm that the design does not call for extrapolates badly to 0.
# The log prior of a lower output, against 0 for any one level but the last.
LADDER_PRIOR = 3.0  # Users list the best cheap level last.
BLEND_PRIOR = -6.0  # For each weight, which the same runs chose.

# Which candidates there are.
KERNELS = ("rbf", "matern", "warped matern", "rough matern", "additive")
FIRST_KERNELS = (*KERNELS, "warped rbf")  # At level 0. Above it, that one is too sure of itself.
RUNS_TO_WARP = 3  # For each input. With fewer, warps alone could pass through every run.
MAX_RIDGE_INPUTS = 3  # With more, the search for a direction is slow and seldom pays.
LEAST_INPUT_RATIO = 10.0  # An input that spans less is not tried as a logarithm.
LOG_LIKE_WARP = -2.0  # A warp with a lower rate hints at a logarithm.
NOISY_LEVEL = 0.7  # A level has solver noise, for the one above, if that has this weight.
NUGGET = 1e-13  # Of the outputscale, for each hundred runs: just above rounding.

# Bounded outputs.
NEAR_BOUND = 10.0  # A scale may bend at a bound if the runs' distances from it differ this much.
BOUND_OFFSETS = (1e-7, 0.03, 0.2)  # The δ that are tried there, as shares of the greatest distance.

# Weights.
NOISY_FORECAST = 2.5  # A level with solver noise earns evidence that does not last.
LEAST_WEIGHT = (0.05, 0.002)  # Without and with solver noise.
HOPELESS = 12.0  # A log posterior this far behind the best ends with no weight.

# Widening.
COST_OF_A_PARAMETER = (10.0, 3.5)  # Without and with solver noise.
RUNS_TO_SEE_NOISE = 12.0
# Runs cluster within this share of this quantile of the gaps to nearest neighbours.
CLUSTER_RADIUS, WIDE_SPACING = 0.5, 0.85
CLUSTERED_SHARE = (0.15, 0.5)  # What a random design loses to clusters, and the most that counts.

# Outliers.
WILD_GAP = 20.0  # In ranges of the other outputs, like the next two.
REMOTE_GAP = 0.75
LEAST_ERROR = 0.125  # Smaller errors pass for solver noise.
CODE_RATIO = 1e6  # A power of ten is a failure code if it is this many times the other outputs.
OUTLIER_Z = 4.5
MAX_OUTLIER_SHARE = 0.15
OUTLIER_COST = 11.0  # Minus the log prior odds that a run diverged.
PEAK_COST = 6.0  # More, for each unit of squared peak score beyond the first.
EXTREME = 3.0  # In interquartile ranges from the median.

# Large levels.
LARGE = 600  # Here a fit on all the runs starts to take longer.
FIRST_SUBSET, SUBSET = 100, 450  # Runs.
CLUSTERS, CLUSTER_RUNS = 6, 25  # Of near neighbours in a subset.
EDGE_RUNS, EDGE_SHARE = 100, 0.02  # This many of a subset come from this share at each end.
MORE_SUBSETS = 2
MISFIT = 10.0  # Another subset is fitted while the mean squared standardised error is above this.
PLAINLY_WRONG_Z = 20.0  # A run that is missed by this many standard deviations needs no refit.
LANDMARK_SHARE = 0.12  # Of a block.
LANDMARK_COST = 1.5  # They are for rare large errors, and may multiply the usual one by this.
LIKELIHOOD_BLOCKS = 20  # Small blocks, on which the lengthscales are estimated again.
SHORTENINGS = ((math.log(1.6), 0.0), (0.0, 0.2))  # Steps in the log lengthscales: even, relative.
LEAST_GAIN = 0.03  # The share of the held-out error that a change must remove.
BLOCK_MARGIN = 1.2  # A few blocks miss the worst places.
