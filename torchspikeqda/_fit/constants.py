"""The statistical constants that most affect accuracy. They were chosen by experiment.

The fit drops outliers, scales the features, and builds many simple *base classifiers*. The head is their
weighted sum. Cross-validation chooses the weights, which is called *stacking*.

The constants are grouped by the step that uses them, and docs/method.md describes each step. A constant that
hardly affects accuracy, such as a tolerance or a limit on memory, stands where it is used. The numbers of
directions that a head can store are in `quadratic.py`.
"""

from typing import NamedTuple

# ---- Outliers: samples that lie so far from the others that the fit drops them.

# On a log scale, the threshold lies this many times as far above the third quartile of the distances as the
# median lies below it. That is 4.7 standard deviations for log-normal distances, and a heavy tail widens it.
OUTLIER_SPREAD = 6
OUTLIER_GAP = 2  # An outlier also lies this many times as far out as the farthest ordinary sample.
OUTLIER_SHARE = 0.05  # If a larger share of the samples is far out, they belong to the distribution.
# While batches are still arriving, many of the first samples may be outliers. So the smaller of two
# thresholds applies. One is estimated from the nearer half of the samples alone, and is multiplied by this.
OUTLIER_BURST_GAP = 4
# The other is the usual threshold times this, so that the order of arrival drops no normal sample.
OUTLIER_STREAM_MARGIN = 1.5
# This many distant samples that lie together and share a label are a subclass, and are kept.
CLUSTER_SIZE = 4
CLUSTER_REACH = 100  # Beyond this many median distances, even such a cluster is dropped.

# ---- Sample weights.

# A sample this many times heavier than is usual in its class is a recurring input, such as a canned message.
# It is never held out. Its weight is clipped when the effective sample size is computed.
HEAVY_WEIGHT = 20
TAIL_INDEX = 0.35  # Weights with a heavier Pareto tail are compressed to this index, about an exponential's.

# ---- Feature scaling: the labels choose a weight for each block of features, such as a backbone's layer.

# This share of a block's tenth-percentile variance is added to each of its variances, so that nearly constant
# features stay small when they are standardized.
SCALING_FLOOR = 0.3
# A single block is scaled only if log(arithmetic mean / geometric mean) of its variances exceeds this.
SCALING_UNEVENNESS = 0.25
SCALING_CLEARLY_UNEVEN = 2.5  # the same threshold where there is about one sample per class
SCALING_SAMPLES = 300  # the most samples that choose the final weights
SCALING_FOLD_SAMPLES = 120  # the most samples that choose one fold's weights
# With at least SCALING_RESERVE * SCALING_SAMPLES samples, the folds do not each choose their own weights. One
# subset then chooses them for all folds, and its samples are never scored.
SCALING_RESERVE = 3
SCALING_TINY_SET = 40  # With fewer samples, each fold chooses its own scales even for a single block.
SCALING_STEPS = 8  # MacKay's steps, which raise the weights' marginal likelihood
SCALING_PULL = 0.1  # the strength of the prior towards equal weights, in degrees of freedom
# With several blocks, the ridge on the covariance is multiplied by this. That would harm a single block.
BLOCK_SHRINKAGE = 0.3

# ---- Cross-validation.

FOLDS = 5
HELD_OUT_SAMPLES = 1600  # Scoring more changes the stacking weights too little to repay another fold.
HELD_OUT_GROUPS = 200  # the same limit, in groups of related samples, such as the views of one image
WHOLE_CLASS_SHARE = 0.95  # A fold with this share of a class's weight leaves too little of it to learn from.
FOLD_SEPARATION = 4  # A fold whose classes lie this many times as far apart as usual is overconfident.

# ---- The linear classifiers, and those with spikes: the top eigenvectors of each class's covariance.

# A shrinkage g adds g tr(S) / (N - K) to the diagonal of the within-class covariance S, for N samples in K
# classes. Each of these gives a linear classifier, which is LDA, and a cosine classifier, which is LDA with
# the class means scaled to unit length.
SHRINKAGES: tuple[float, ...] = (1.0, 5.0)
# This shrinkage is tried too, given so many samples per feature. With fewer, small eigenvalues are noise.
LEAST_SHRINKAGE = 0.2
SAMPLES_PER_FEATURE = 2
# The cosine classifier measures from a weighted mean of the class means. In that, a class of this size counts
# half as much as a large one.
RELIABLE_MEAN_SAMPLES = 3
SPIKE_SHARE = 0.3  # the share of a class's own eigenvalues that is added to the within-class covariance
# Each class's eigenvectors get ALL_ITERATIONS / K subspace iterations, but at least FEWEST_ITERATIONS. So
# with few classes, each gets enough iterations to resolve weak spikes.
ALL_ITERATIONS = 48
FEWEST_ITERATIONS = 4

# ---- Discriminative spikes: directions, learned from the labels, whose squared projections become features.


class Search(NamedTuple):
    """The effort spent on finding discriminative spikes."""

    components: int  # principal components in which to look for directions
    rounds: int  # Each round adds directions that explain the errors of the round before.
    hard: int = 3  # A class's directions come from this many times N / K samples, those that it fits worst.
    ridge: float = 2.0  # for regressing the errors on products of components
    steps: int = 2  # gradient steps on the log-loss, for a logistic regression on the squares
    start: float = 1  # Those steps start from the linear classifier times this.


SAMPLES_FOR_SQUARES = 20  # From this many samples per class, SMALL_SEARCH is used.
AMPLE_SAMPLES = 100  # From this many per class, AMPLE_SEARCH is used.
SMALL_SEARCH = Search(components=64, rounds=1)
AMPLE_SEARCH = Search(components=128, rounds=2)
MANY_SAMPLES = 10_000  # From this many samples in all, the search gets more effort still.
FEW_CLASSES = 20  # More classes make the widest search too slow.
MOST_SQUARES = 800  # The fit's cost grows quadratically with the number of squared projections.
SAMPLES_PER_SQUARE = 3  # There is at most one squared projection for so many samples.
SQUARES_RIDGE = 0.5  # the ridge on the squares, as a multiple of that on the embeddings themselves
LOGISTIC_PRODUCTS = 5e10  # the limit on gradient steps x samples x features x classes
# Training errors are optimistic. A ridge above the features' mean variance of 1 confines the gradient steps
# to the few strong directions, which overfit least.
LOGISTIC_RIDGE = 2.0

# ---- Stacking: held-out scores, scaled to unit spread, choose a weight for each base classifier.

# The weights are pulled towards this prior mix of the cosine and the linear classifier, because those have
# the fewest parameters.
COSINE_PRIOR_WEIGHT = 1.0
LINEAR_PRIOR_WEIGHT = 0.7
STACKING_RIDGE = 0.2  # the penalty on the weights' size
STACKING_PULL = 20.0  # the strength of the penalty on leaving the prior's proportions
STACKING_REACH = 4.0  # the gain in log-likelihood beyond which that penalty flattens out
# Below this class size a fold removes so much of a class that held-out scores misrank the base classifiers.
SAMPLES_TO_RANK = 3.5
# Only the linear classifier's errors can show that another is better. So the prior mix is kept if the linear
# classifier makes fewer held-out errors than this count, and errs on less than this share of the samples.
ERRORS_TO_RANK = (4, 0.05)
# The mix must be confident too: by its own probabilities, it expects at most this many times as many errors.
EXPECTED_ERRORS_TO_RANK = 2
# Log-probabilities are clamped to this, in stacking and in the gradient steps. That keeps denormal numbers,
# which are slow on CPUs, out of the products.
LEAST_LOG_PROBABILITY = -40

# ---- The fit's checks of itself.

# One classifier is clearly worse than another if its held-out accuracy is lower by both of these.
CLEAR_LOSS = 0.02
CLEAR_STANDARD_ERRORS = 2
# A fit is at chance if it saves less log-loss than both of these, against the class frequencies alone.
CHANCE_NATS = 6  # This is summed over the held-out samples. Stacking gains a few nats on pure noise.
CHANCE_SHARE = 0.15  # This is a share of the frequencies' log-loss.

# ---- Priors, and the novelty score.

TEMPERED_POWER = 0.7  # the exponent of the class frequencies, for priors="tempered"
NOVELTY_DISCOUNT = 0.8  # the share of the squared distance along a class's top spikes that is ignored

# ---- Self-training: a linear classifier is refitted on its own pseudo-labels of the unlabeled samples.

SELF_TRAINING_COMPONENTS = 256  # the principal components that it works in
UNLABELED_SAMPLES = 20_000  # More unlabeled samples add time and no accuracy.
SELF_TRAINING_ROUNDS = 6
# The logits of the pseudo-labels come from the classifier's scores and from each sample's nearest neighbors.
SELF_TRAINING_NEIGHBORS = 5
SELF_TRAINING_SHARPNESS = 9  # the factor from scores of unit spread to those logits
SELF_TRAINING_MEMORY = 0.15  # the share of the supervised scores in those logits, which limits drift
SELF_TRAINING_SMOOTHING = 3  # the weight of the neighbors' mean probabilities in those logits
UNLABELED_WEIGHT = 4  # Together, the unlabeled samples weigh at most this many times the labeled ones.
SELF_TRAINING_RIDGE = 0.4  # the classifier's ridge, as a multiple of the mean variance
SELF_TRAINING_COSINE = 0.6  # The classifier mixes this share of the cosine classifier with LDA.
# The result is stacked with the supervised classifier, under this prior mix of the two.
SUPERVISED_PRIOR_WEIGHT = 0.6
SELF_TRAINING_PRIOR_WEIGHT = 2.0
# With fewer unlabeled samples per class than this, the prior weight of self-training falls in proportion.
UNLABELED_PER_CLASS = 12
# If the labeled samples are too few to cross-validate, that weight also falls once the largest class is this
# many times the smallest.
UNLABELED_IMBALANCE = 2
SELF_TRAINING_CAUTION = 0.6  # Both weights are multiplied by this where no held-out sample calibrates them.
# The RV coefficient compares the unlabeled samples' second moments with the labeled ones'. Under the first
# figure they are from another distribution, and are not used. From the second on they count in full.
UNLABELED_OVERLAP = (0.55, 0.75)

# ---- Multi-label classification: ridge regressions, stacked and then calibrated for each label.

LABEL_RIDGES = (0.2, 1.0, 5.0)  # the regressions' penalties, for samples of unit length
LABEL_SQUARES = 256  # the discriminative spikes of one round, for all the labels together
LABEL_HELD_OUT_SAMPLES = 2000  # Positives are rare, so each label's calibration needs many samples.
LABEL_WEIGHT_RIDGE = 0.2  # the penalty on the stacking weights, which all labels share
LABEL_SLOPE_RIDGE = 20.0  # the penalty on each label's slope
LABEL_BIAS_RIDGE = 1.0  # the penalty on each label's bias
