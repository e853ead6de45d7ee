"""Every constant of the adaptive method, with its reason. `python -m benchmarks.constants` halves and doubles each."""

# Folds

FOLDS = 5
"""Fewer folds train on too few rows and overstate every variance. More cost time and gain nothing."""

LARGEST_FULLY_FOLDED = 600
"""Above this side, min(n, p), two folds hold out rows enough, and each costs a large decomposition."""

LARGEST_COMPLETE_SPARSE = 1000
"""Above this side, sparse data are known by their leading directions alone, so that they are never made dense."""

LEADING_DENSE, LEADING_SPARSE = 1024, 256
"""So many leading directions stand for a data set that is too large to decompose. They bound time and memory."""

# Units

STUCK_BESIDE_MEAN, STUCK_BESIDE_OTHERS = 1e-3, 1e-4
"""A feature is constant if its spread is under these shares of its mean and of the median spread. Cash is not."""

MOST_REMOVED = 32
"""The leading directions that are taken out before the features' own variances are measured."""

ROWS_FOR_EACH_REMOVED = 6
"""The target gives up one direction for so many rows. With more removed, too little is left to measure."""

RESIDUAL_ROUNDS = 3
"""Strong spikes distort the standardised units that the first round starts from, and with them the rank."""

MOST_LEVERAGE = 0.9
"""A feature that lies wholly in the removed directions would otherwise have its residual divided by zero."""

LEAST_RESIDUAL = 0.05
"""Of the typical residual variance. A copied column is all signal, and would get a noise level of zero."""

PRIOR_POWERS = (0.5, 1.0)
"""The target's variances may follow the background's in full, or only in part."""

PRIOR_WEIGHTS = (0.0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0)
"""The weights that held-out rows choose among. They are closer near 0, where the loss changes fastest."""

PRIOR_PREFERENCE = 2.0
"""The prior is preferred by the log-likelihood of this many rows, since folds cannot see how variances drift."""

FEWEST_ACTIVE = 4.0
"""A variance that rests on fewer rows than this, by its kurtosis, may be far too small, so the prior must count."""

LEAST_OWN_SHARE = 0.3
"""No variance is shrunk under this share of the feature's own, since too small a one costs far more than too large."""

FENCE, FENCE_SPREADS = 30.0, 7.0
"""A feature is out of line if it is this many times off the median, and also this many times as far off as the
upper quartile, in logarithms. Both lie beyond chance and beyond the ordinary spread of scales."""

# The whole spectrum

DISTINCT_ABOVE = 30.0
"""Times the upper quartile of the whitened target's eigenvalues. Only a direction that the background lacks passes."""

DISTINCT_STEEPNESS = 8
"""The power with which such a direction fades out: steeply, but smoothly, so that no small change tips the answer."""

SOFTENED_ABOVE = 25.0
"""Times the mean variance. The target sees such directions well by itself, and portfolios then hedge its own."""

FOLD_DISAGREEMENT = 0.3
"""The level is raised by so many standard errors between folds, since too small a level costs more than too large."""

OWN_HANDICAP = 0.03
"""In the loss for each feature. The own estimate's held-out loss flatters it more than the transferred one's."""

SAME_UNITS = 15.0
"""The upper quartile of the ratios of two sets' units, over the lower one, if they differ only as noise levels do."""

OTHER_UNITS_HANDICAP = 0.08
"""In the loss, for each factor of e beyond that. The odds of the transferred estimate then fall as a square."""

BLEND_WIDTH = 0.04
"""The difference in loss over which the weight moves from one estimate to the other. Close rivals do best mixed."""

LEADING_AXES, ROWS_FOR_EACH_LEADING_AXIS = 4, 10
"""The variances along so many principal axes are restored. More cost likelihood, and raise the risk of portfolios."""

# The spiked model

MOST_ROUGHNESS = 7.0
"""Of John's statistic. Chance gives 0 +- 2, and each spike that is just too weak to be seen adds about 1."""

FEWEST_IN_BULK = 15
"""Fewer eigenvalues cannot show that a bulk is not flat."""

REFIT_ROUNDS = 4
"""More would only keep raising the rank of a spectrum that is not flat."""

MOST_POOLING = 0.25
"""The estimate moves only this far toward the background's, since the error that justifies it is itself estimated."""

PROMOTION_MARGIN = 2.0
"""In units of p^(-1/2). An eigenvector of noise reaches so far into the background's span once in 400 times."""

COSINE_DEVIATIONS = 2.5
"""Each of several shared pairs must pass its bar, so each needs to pass nearly always."""

LEAST_COSINE_SHARE = 0.6
"""Of the expected cosine, however uncertain that is."""

STANDARD_ERRORS = 3.0
"""What counts as beyond chance: for a spread of noise levels, and for the help of a background."""

# Time series

LEAST_HISTORY, MOST_HISTORY = 0.05, 0.5
"""The limits of the backgrounds' weight. Even a long window cannot show what will change after it."""

HISTORY_ROWS = 5.0
"""Beyond the least weight, the backgrounds count as so many independent rows of the target."""

OTHER_UNITS = 50.0
"""In variance. A crash multiplies that of returns by about 10, and the smallest usual change of units by 100."""

# Anomalies and cautions

RIDGE_POWER = 0.4
"""Every row shapes the anomaly model's diagonal. Flattening it keeps the rows' scores like those of new rows."""

FITTED_NUMBERS = 3.0
"""Times log p. An estimate gains about so much, over n, on its own rows, so a smaller gain is reported as chance."""

FEWEST_TO_JUDGE_QUIET = 12.0
"""Among fewer rows than this, any feature may be quiet by chance."""

QUIET_BELOW = 300.0
"""A variance this many times under the lower quartile gets a caution. Steady features of one kind stay within 100."""

WILD_DEVIATIONS = 100.0
"""A value so many robust standard deviations out is a fill value or a slip of units. A stock's worst day is nearer."""

ALIKE_RATIO, ALIKE_SHARE = 2.0, 0.25
"""Replicates are suspected if this share of the rows each have a neighbour this much nearer than the rest imply."""

CLEAR_OF_ROUNDING = 10.0
"""In float32, nine tenths of a spectrum must lie this far above the cut-off for rounding, or a caution is given."""
