"""Every constant of the adaptive method, with its reason. `python -m benchmarks.constants` halves and doubles each."""

# Folds

FOLDS = 5
"""Fewer folds train on too few rows and overstate every variance. More cost time and gain nothing."""

LARGEST_FULLY_FOLDED = 600
"""Above this min(n, p), two folds hold out enough rows, and each fold costs a large decomposition."""

LARGEST_COMPLETE_SPARSE = 1000
"""Above this min(n, p), sparse data are represented by their leading directions, and are never made dense."""

LEADING_DENSE, LEADING_SPARSE = 1024, 256
"""So many leading directions represent a data set that is too large to decompose. They bound time and memory."""

# Variances of the features

CONSTANT_RELATIVE_TO_MEAN, CONSTANT_RELATIVE_TO_MEDIAN = 1e-3, 1e-4
"""A feature is constant if its standard deviation is under these fractions of its mean and of the median standard
deviation. The returns of a risk-free asset exceed them."""

MAX_REMOVED = 32
"""The leading directions that are taken out before the features' own variances are measured."""

ROWS_FOR_EACH_REMOVED = 6
"""One direction of the target is removed for so many rows. Removing more leaves too few degrees of freedom."""

RESIDUAL_ROUNDS = 3
"""Strong spikes inflate the variances by which the first round standardises, and so distort the rank."""

MAX_LEVERAGE = 0.9
"""A feature that lies wholly in the removed directions would otherwise have its residual divided by zero."""

MIN_RESIDUAL = 0.05
"""As a fraction of the typical residual variance. A duplicated column would otherwise get a noise level of zero."""

PRIOR_POWERS = (0.5, 1.0)
"""The prior for the target's variances is one of these powers of the background's."""

PRIOR_WEIGHTS = (0.0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0)
"""The weights that held-out rows choose among. They are closer near 0, where the loss changes fastest."""

PRIOR_PREFERENCE = 2.0
"""A bonus for the prior, as the log-likelihood of so many rows. Cross-validation cannot detect drift over time."""

MIN_EFFECTIVE_ROWS = 4.0
"""A variance with fewer effective rows, dof / kurtosis, may be far too small, and is always shrunk to the prior."""

MIN_OWN_FRACTION = 0.3
"""No variance is shrunk below this fraction of the sample variance, since underestimates cost far more likelihood."""

FENCE, FENCE_SPREADS = 30.0, 7.0
"""A feature's variance is an outlier if it differs from the median by more than the first factor, and if its logarithm
is also more than the second number times as far from the median as the quartiles are."""

# The whole spectrum

DISTINCT_ABOVE = 30.0
"""Times the upper quartile of the whitened target's eigenvalues. Only directions absent from the background exceed
it."""

DISTINCT_STEEPNESS = 8
"""The exponent of the smooth weight that removes such a direction. A hard cutoff would make the estimate unstable."""

SOFTENED_ABOVE = 25.0
"""Times the mean variance. Larger variances of the background are damped, since the target estimates such directions
well by itself, and its own estimate gives portfolios of lower risk."""

FOLD_DISAGREEMENT = 0.3
"""The level is raised by so many standard errors between folds, since too small a level costs more than too large."""

TARGET_ONLY_PENALTY = 0.03
"""Added to the own estimate's held-out loss for each feature, which is more optimistic than the transferred one's."""

SAME_UNITS = 15.0
"""The largest quartile ratio of the two sets' variance ratios that different noise levels can explain."""

OTHER_UNITS_PENALTY = 0.08
"""Added to the loss for each factor of e beyond that. The transferred estimate's odds then fall quadratically."""

BLEND_WIDTH = 0.04
"""The scale of the logistic weight between the two estimates. If their losses are close, an average beats both."""

LEADING_AXES, ROWS_FOR_EACH_LEADING_AXIS = 4, 10
"""The variances along so many principal axes are restored. More cost likelihood, and raise the risk of portfolios."""

# Very wide data

VERY_WIDE, STRATUM_SIZE = 4096, 1024
"""With more features than the first number, two strata of the second size are sampled, which tune as well as all."""

FEATURES_FOR_EACH_ROW = 16
"""With so many, a background's eigenvectors are kept as coefficients of its rows, which is faster than forming them."""

SAME_DIAGONAL = 0.05
"""A blend's diagonal that is within this fraction of the transferred one, times a number, is replaced by that. The loss
of likelihood is at most a quarter of its square for each feature."""

# The spiked model

MAX_SPHERICITY = 7.0
"""Of John's statistic. White noise gives 0 +- 2, and each spike that is just too weak to be seen adds about 1."""

MIN_IN_BULK = 15
"""Fewer eigenvalues cannot show that a bulk is not flat."""

MAX_SPIKED_FRACTION = 0.25
"""Of the eigenvalues of rescaled rows. With more spikes and a scale for each row, almost any bulk looks flat."""

REFIT_ROUNDS = 4
"""More would only keep raising the rank of a spectrum that is not flat."""

MAX_POOLING = 0.25
"""The estimate moves only this far toward the background's, since the error that justifies it is itself estimated."""

PROMOTION_MARGIN = 2.0
"""In units of p^(-1/2). An eigenvector of noise reaches so far into the background's span once in 400 times."""

COSINE_DEVIATIONS = 2.5
"""In standard deviations. Every one of several shared pairs must pass its threshold, so each must almost always."""

MIN_COSINE_FRACTION = 0.6
"""The threshold is at least this fraction of the expected cosine, however large its sampling error is."""

STANDARD_ERRORS = 3.0
"""What counts as beyond chance: for a spread of noise levels, and for the help of a background."""

# Time series

MIN_HISTORY, MAX_HISTORY = 0.05, 0.5
"""The limits of the backgrounds' weight. Even a long window cannot show what will change after it."""

HISTORY_ROWS = 5.0
"""Beyond the least weight, the backgrounds count as so many independent rows of the target."""

OTHER_UNITS = 50.0
"""In variance. A crash multiplies that of returns by about 10, and the smallest usual change of units by 100."""

# Anomalies and cautions

RIDGE_POWER = 0.4
"""Every row contributes to the anomaly model's diagonal. This power of it keeps their scores like those of new rows."""

FITTED_NUMBERS = 3.0
"""Times log p. An estimate gains about so much, over n, on its own rows, so a smaller gain is reported as chance."""

MIN_DOF_FOR_LOW_VARIANCE = 12.0
"""With fewer degrees of freedom, any feature may have a tiny sample variance by chance."""

LOW_VARIANCE_RATIO = 300.0
"""A variance this many times under the lower quartile gets a caution. Features of one kind stay within 100."""

OUTLIER_DEVIATIONS = 100.0
"""A value so many robust standard deviations out is a missing-value code or a unit error. No stock return reaches
it."""

NEAR_DUPLICATE_RATIO, NEAR_DUPLICATE_FRACTION = 2.0, 0.25
"""Replicates are suspected if this fraction of the rows each have a neighbour this much nearer than the rest imply."""

CLEAR_OF_ROUNDING = 10.0
"""In float32, nine tenths of a spectrum must lie this far above the cut-off for rounding, or a caution is given."""
