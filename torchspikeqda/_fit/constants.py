"""The statistical constants that most affect accuracy. They were chosen by experiment.

A constant that only one step needs, such as a tolerance or a limit on memory, stands in that step's module.
The numbers of directions that a head can store are in `quadratic.py`.
"""

from typing import NamedTuple


class Search(NamedTuple):
    """The effort spent on finding discriminative spikes."""

    components: int  # principal components in which to look for directions
    rounds: int
    hard: int = 3  # how many of the worst-fitted samples choose a class's directions, in mean class sizes
    ridge: float = 2.0  # for regressing the errors on products of components
    steps: int = 2  # gradient steps on the log-loss
    start: float = 1  # Those steps start from the linear classifier times this.


# Outliers. The threshold lies this many times as far above the third quartile of the log-distances as
# the median lies below it: 4.7 standard deviations for log-normal distances, so a heavy tail widens it.
OUTLIER_SPREAD = 6
OUTLIER_GAP = 2  # An outlier also lies this many times as far out as the farthest ordinary sample.
OUTLIER_SHARE = 0.05  # If a larger share of the samples is far out, they belong to the distribution.
OUTLIER_BURST_GAP = 4  # The gap for a stream, where outliers may be most of what has arrived so far.
OUTLIER_STREAM_MARGIN = 1.5  # widens a stream's threshold, so that no order of arrival drops a normal sample
# This many distant samples that lie together and share a label are a subclass, and are kept.
CLUSTER_SIZE = 4
CLUSTER_REACH = 100  # Beyond this many median distances, even such a cluster is dropped.

# Weights. A sample this many times heavier than is usual in its class is a recurring input, such as a
# canned message. It is never held out, and its excess does not lower the effective sample size.
HEAVY_WEIGHT = 20
TAIL_INDEX = 0.35  # Weights with a heavier Pareto tail are compressed to this, about an exponential's.

# Feature scaling and block weights.
SCALING_FLOOR = 0.3  # times a low variance is added to each, so that nearly constant features stay small
# A single block is scaled only if the log of its variances' arithmetic over geometric mean exceeds this.
SCALING_UNEVENNESS = 0.25
SCALING_CLEARLY_UNEVEN = 2.5  # the same threshold where there is about one sample per class
SCALING_SAMPLES = 300  # the most samples that choose the final weights
SCALING_FOLD_SAMPLES = 120  # the most that choose one fold's weights
# From this many times SCALING_SAMPLES on, the weights are chosen once, on samples that are never scored.
SCALING_RESERVE = 3
SCALING_TINY_SET = 40  # Under so many samples, each fold chooses its own scales even for a single block.
SCALING_STEPS = 8
SCALING_PULL = 0.1  # the strength of the prior towards equal weights, in degrees of freedom
BLOCK_SHRINKAGE = 0.3  # multiplies the covariance's shrinkage for several blocks. It would harm a single one.

# Cross-validation.
FOLDS = 5
HELD_OUT_SAMPLES = 1600  # Scoring more changes the stacking weights too little to repay another fold.
HELD_OUT_GROUPS = 200  # the same limit, in groups
WHOLE_CLASS_SHARE = 0.95  # A fold with this share of a class's weight leaves too little of it to learn from.
FOLD_SEPARATION = 4  # A fold whose classes lie this many times as far apart as usual is overconfident.

# Linear and spiked classifiers.
SHRINKAGES: tuple[float, ...] = (1.0, 5.0)
# LEAST_SHRINKAGE is tried too from SAMPLES_PER_FEATURE on. With fewer samples, small eigenvalues are noise.
LEAST_SHRINKAGE = 0.2
SAMPLES_PER_FEATURE = 2
# In the cosine classifier's origin, the mean of a class of this size counts half as much as a large class's.
RELIABLE_MEAN_SAMPLES = 3
SPIKE_SHARE = 0.3  # the share of a class's own eigenvalues that is added to the within-class covariance
# Subspace iterations for all classes together, and the fewest for each. With few classes, each gets enough
# iterations to resolve weak spikes.
ALL_ITERATIONS = 48
FEWEST_ITERATIONS = 4

# Discriminative spikes.
SAMPLES_FOR_SQUARES = 20  # per class, from which SMALL_SEARCH is used
AMPLE_SAMPLES = 100  # per class, from which AMPLE_SEARCH is used
SMALL_SEARCH = Search(components=64, rounds=1)
AMPLE_SEARCH = Search(components=128, rounds=2)
MANY_SAMPLES = 10_000
FEW_CLASSES = 20  # More classes make the widest search too slow.
MOST_SQUARES = 800  # The fit's cost grows quadratically with the number of squared projections.
SAMPLES_PER_SQUARE = 3
SQUARES_RIDGE = 0.5  # times the ridge of the embeddings themselves
LOGISTIC_PRODUCTS = 5e10  # the most that steps times samples times features times classes may be
# Training errors are optimistic. A ridge above the features' mean variance of 1 confines the steps to the
# few strong directions, which overfit least.
LOGISTIC_RIDGE = 2.0

# Stacking. The penalties act on the weights of scores that have unit spread. The prior favors the cosine and
# the linear classifier, because they have the fewest parameters.
COSINE_PRIOR_WEIGHT = 1.0
LINEAR_PRIOR_WEIGHT = 0.7
STACKING_RIDGE = 0.2
STACKING_PULL = 20.0  # the strength of the penalty on leaving the prior's proportions
STACKING_REACH = 4.0  # the gain in log-likelihood beyond which that penalty flattens out
# Below this class size a fold removes so much of a class that held-out scores misrank the base classifiers.
SAMPLES_TO_RANK = 3.5
# Held-out samples can show that something beats the linear rule only where that rule errs. They cannot if it
# makes fewer errors than the first figure, on a smaller share of the samples than the second.
ERRORS_TO_RANK = (4, 0.05)
# The number of errors that the linear rule's probabilities imply must also be under that limit times this.
EXPECTED_ERRORS_TO_RANK = 2

# The fit's checks of itself. One classifier is clearly worse than another if its held-out accuracy is lower
# by both of these.
CLEAR_LOSS = 0.02
CLEAR_STANDARD_ERRORS = 2
# A fit is at chance if it saves less log-loss than both of these, against the class frequencies alone.
CHANCE_NATS = 6  # summed over the held-out samples. Stacking gains a few on pure noise.
CHANCE_SHARE = 0.15  # of the frequencies' log-loss

TEMPERED_POWER = 0.7  # the exponent of the class frequencies, for priors="tempered"
NOVELTY_DISCOUNT = 0.8  # the share of the squared distance along a class's top spikes that is ignored

# Self-training on unlabeled samples.
SELF_TRAINING_COMPONENTS = 256
UNLABELED_SAMPLES = 20_000  # More add time and no accuracy.
UNLABELED_PER_CLASS = 12  # With fewer, the prior weight of self-training falls in proportion.
# Where nothing is held out, that weight also falls once the largest class is this many times the smallest.
UNLABELED_IMBALANCE = 2
SELF_TRAINING_NEIGHBORS = 5
SELF_TRAINING_ROUNDS = 6
SELF_TRAINING_SHARPNESS = 9  # turns scores of unit spread into the logits of pseudo-labels
SELF_TRAINING_MEMORY = 0.15  # the share of the supervised scores in those logits, which limits drift
SELF_TRAINING_SMOOTHING = 3  # the weight of the neighbors' mean probabilities in those logits
UNLABELED_WEIGHT = 4  # Together, the unlabeled samples weigh at most this many times the labeled ones.
SELF_TRAINING_RIDGE = 0.4  # times the mean variance
SELF_TRAINING_COSINE = 0.6  # the cosine classifier's share, beside LDA
SUPERVISED_PRIOR_WEIGHT = 0.6
SELF_TRAINING_PRIOR_WEIGHT = 2.0
SELF_TRAINING_CAUTION = 0.6  # multiplies those two weights where no sample can be held out to calibrate them
# Unlabeled samples whose RV coefficient with the labeled ones is under the first figure are from another
# distribution, and are not used. They count in full from the second.
UNLABELED_OVERLAP = (0.55, 0.75)

# The log-loss, in stacking and in the logistic steps.
LEAST_LOG_PROBABILITY = -40  # This keeps denormal numbers, which are slow on CPUs, out of the products.

# Multi-label classification.
LABEL_RIDGES = (0.2, 1.0, 5.0)  # on samples of unit length
LABEL_SQUARES = 256  # per round, shared among the labels
LABEL_HELD_OUT_SAMPLES = 2000  # Positives are rare, so each label's calibration needs many.
LABEL_WEIGHT_RIDGE = 0.2  # the stacking's penalty on the weights that all labels share
LABEL_SLOPE_RIDGE = 20.0  # on each label's slope
LABEL_BIAS_RIDGE = 1.0  # on each label's bias
