"""Every constant of the method that was chosen by experiment."""

from typing import NamedTuple


class Search(NamedTuple):
    """How hard to look for discriminative spikes."""

    components: int  # principal components to look for directions in
    rounds: int
    hard: int = 3  # the samples behind a class's directions, in mean class sizes
    ridge: float = 2.0  # of the errors' regression on products of components
    steps: int = 2  # down the log-loss
    start: float = 1  # of those steps, as a multiple of the linear classifier


# Outliers. The threshold lies this many times as far above the third quartile of the log-distances as
# the median lies below it: 4.7 standard deviations for log-normal distances, so a heavy tail widens it.
OUTLIER_SPREAD = 6
OUTLIER_GAP = 2  # An outlier also lies this many times as far out as the ordinary samples' edge.
OUTLIER_SHARE = 0.05  # Any more are a part of the distribution.
OUTLIER_BURST_GAP = 4  # In a stream, outliers may fill much of what has arrived so far.
OUTLIER_STREAM_MARGIN = 1.5  # The order of a stream must not decide about an ordinary sample.
CLUSTER_SIZE = 4  # This many far samples that lie together and share a label are no outliers,
CLUSTER_REACH = 100  # unless they are so many median distances out that they swamp the others.

# Weights. A sample this many times heavier than is usual in its class is a recurring input, such as a
# canned message. It is never held out, and its excess does not lower the effective sample size.
HEAVY_WEIGHT = 20
TAIL_INDEX = 0.35  # A heavier tail of the weights is tempered. This is about an exponential's.

# Feature scaling and block weights.
SCALING_FLOOR = 0.3  # times a low variance, so that nearly constant features stay small
SCALING_UNEVENNESS = 0.25  # One block is left alone if its log of AM / GM of variances is less.
SCALING_CLEARLY_UNEVEN = 2.5  # The same, for about one sample per class.
SCALING_SAMPLES = 300
SCALING_FOLD_SAMPLES = 120
SCALING_RESERVE = 3  # With this many times as many samples, those that choose the weights are not scored.
SCALING_TINY_SET = 40  # Under so many samples, each fold chooses its own scales even for a single block.
SCALING_STEPS = 8
SCALING_PULL = 0.1  # towards equal weights, in degrees of freedom
BLOCK_SHRINKAGE = 0.3  # times the shrinkage, with several blocks. It would harm a single layer.

# Cross-validation.
FOLDS = 5
HELD_OUT_SAMPLES = 1600  # More change the stacking weights too little to repay another fold.
HELD_OUT_GROUPS = 200

# Linear and spiked classifiers.
SHRINKAGES: tuple[float, ...] = (1.0, 5.0)
LEAST_SHRINKAGE = 0.2  # is tried too,
SAMPLES_PER_FEATURE = 2  # from this many samples on. With fewer, small eigenvalues are noise.
SPIKE_SHARE = 0.3  # of a class's own eigenvalues, added to the within-class covariance
# Subspace iterations for all classes together, and the fewest for each. Few classes can afford to
# resolve spikes near the edge of the bulk.
ALL_ITERATIONS = 48
FEWEST_ITERATIONS = 4

# Discriminative spikes.
SAMPLES_FOR_SQUARES = 20  # per class, for the small search
AMPLE_SAMPLES = 100  # per class, for the ample one
SMALL_SEARCH = Search(components=64, rounds=1)
AMPLE_SEARCH = Search(components=128, rounds=2)
MANY_SAMPLES = 10_000
FEW_CLASSES = 20  # More classes make the widest search too slow.
MOST_SQUARES = 800  # The fit's cost grows with its square.
SAMPLES_PER_SQUARE = 3
SQUARES_RIDGE = 0.5  # times the ridge of the embeddings themselves
LOGISTIC_PRODUCTS = 5e10  # multiplications that all the steps together may spend on one pass
# Training errors are optimistic. A ridge above the features' mean variance of 1 keeps the steps to the
# few strong directions, where that matters least.
LOGISTIC_RIDGE = 2.0

# Stacking. The penalties act on the weights of scores that have unit spread.
COSINE_PRIOR_WEIGHT = 1.0  # These two have the least to estimate.
LINEAR_PRIOR_WEIGHT = 0.7
STACKING_RIDGE = 0.2
STACKING_PULL = 20.0  # towards the prior's proportions
STACKING_REACH = 4.0  # the gain in log-likelihood at which that pull lets go
# A smaller class loses so much to a fold that its held-out samples misjudge the base classifiers.
SAMPLES_TO_RANK = 3.5
# Held-out samples can show that something beats the linear rule only where that rule errs. They cannot if it
# makes fewer errors than the first figure, on a smaller share of the samples than the second.
ERRORS_TO_RANK = (4, 0.05)

TEMPERED_POWER = 0.7  # of the class frequencies, for priors="tempered"
NOVELTY_DISCOUNT = 0.8  # of the squared distance along a class's top spikes

# Self-training on unlabeled samples.
SELF_TRAINING_COMPONENTS = 256
UNLABELED_SAMPLES = 20_000  # A larger pool adds time and no accuracy.
UNLABELED_PER_CLASS = 12  # A smaller pool counts in proportion.
SELF_TRAINING_NEIGHBORS = 5
SELF_TRAINING_ROUNDS = 6
SELF_TRAINING_SHARPNESS = 9  # turns scores of unit spread into the logits of pseudo-labels
SELF_TRAINING_MEMORY = 0.15  # the share of the supervised scores in those logits, which limits drift
SELF_TRAINING_SMOOTHING = 3  # times the neighbors' mean probabilities
UNLABELED_WEIGHT = 4  # The pool weighs at most this many times the labeled samples.
SELF_TRAINING_RIDGE = 0.4  # times the mean variance
SELF_TRAINING_COSINE = 0.6  # the cosine classifier's share, beside LDA
SUPERVISED_PRIOR_WEIGHT = 0.6
SELF_TRAINING_PRIOR_WEIGHT = 2.0
SELF_TRAINING_CAUTION = 0.6  # times those weights, where no sample can be held out to calibrate them
# A pool whose RV coefficient with the labeled samples is under the first figure is from another
# distribution, and is not used. It counts in full from the second.
UNLABELED_OVERLAP = (0.55, 0.75)

# Multi-label classification.
LABEL_RIDGES = (0.2, 1.0, 5.0)  # on samples of unit length
LABEL_SQUARES = 256  # per round, shared among the labels
LABEL_HELD_OUT_SAMPLES = 2000  # Positives are rare, so each label's calibration needs many.
LABEL_WEIGHT_RIDGE = 0.2  # The stacking's penalties, on the weights,
LABEL_SLOPE_RIDGE = 20.0  # on each label's slope,
LABEL_BIAS_RIDGE = 1.0  # and on its bias.
