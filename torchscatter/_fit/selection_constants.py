"""The constants of the selection of clean rows, which the torch route and the kernels share."""

CORE = 0.75  # The usual compromise of the MCD between breakdown and efficiency.
SMALL_CORE = 0.55  # It leaves room for 40% of outliers, and a margin.
# On a log scale, the upper quartile of the distances lies at most 1.5 times as far from the median
# as the lower one, even for Cauchy rows. Well beyond that, it must belong to the outliers.
UPPER_LEVEL = 0.76
LOPSIDED = 2.0
LEAST_RATIO = 1.5  # Of that quartile to the median. Less is chance, however lopsided.

LEVEL = 0.99  # The share of clean Gaussian rows that is let back in.
ROUNDS = 3  # A Gaussian sample has regrown from its core by then.
DIRECTIONS = 64  # Any cluster of a sixty-fourth of the rows supplies one.
SHARPENING_STEPS = 2  # One is too few for a loose cluster of a fifth of the rows.

# Sharpening also finds skew that is mere chance. So a sharpened axis counts only if it has
# LEAST_CLUSTER kept rows that lie GAP median deviations, or four standard ones, out.
LEAST_CLUSTER = 20
GAP = 6

CHANCE = 0.02  # A share of ties that rounding can make, and that is too small to matter.
WINSOR = 5  # Typical departures from a column's median, beyond which one counts no further.
