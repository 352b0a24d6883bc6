"""Every constant of the method that was chosen by experiment."""

from dataclasses import dataclass
from typing import NamedTuple


class Search(NamedTuple):
    """How hard to look for discriminative spikes."""

    components: int  # principal components to look for directions in
    rounds: int
    hard: int = 3  # the samples behind a class's directions, in mean class sizes
    ridge: float = 2.0  # of the errors' regression on products of components
    steps: int = 2  # down the log-loss
    start: float = 1  # of those steps, as a multiple of the linear classifier


@dataclass(frozen=True)
class Constants:
    # Outliers. The threshold lies this many times as far above the third quartile of the log-distances as
    # the median lies below it: 4.7 standard deviations for log-normal distances, so a heavy tail widens it.
    outlier_spread: float = 6
    outlier_gap: float = 2  # An outlier also lies this many times as far out as the ordinary samples' edge.
    outlier_share: float = 0.05  # Any more are a part of the distribution.
    outlier_burst_gap: float = 4  # In a stream, outliers may fill much of what has arrived so far.
    outlier_stream_margin: float = 1.5  # The order of a stream must not decide about an ordinary sample.
    cluster_size: float = 4  # This many far samples that lie together and share a label are no outliers,
    cluster_reach: float = 100  # unless they are so many median distances out that they swamp the others.

    # Weights. A sample this many times heavier than is usual in its class is a recurring input, such as a
    # canned message. It is never held out, and its excess does not lower the effective sample size.
    heavy_weight: float = 20
    tail_index: float = 0.35  # A heavier tail of the weights is tempered. This is about an exponential's.

    # Feature scaling and block weights.
    scaling_floor: float = 0.3  # times a low variance, so that nearly constant features stay small
    scaling_unevenness: float = 0.25  # One block is left alone if its log of AM / GM of variances is less.
    scaling_clearly_uneven: float = 2.5  # The same, for about one sample per class.
    scaling_samples: int = 400
    scaling_steps: int = 8
    scaling_pull: float = 0.1  # towards equal weights, in degrees of freedom
    block_shrinkage: float = 0.3  # times the shrinkage, with several blocks. It would harm a single layer.

    # Cross-validation.
    folds: int = 5
    held_out_samples: int = 1600  # More change the stacking weights too little to repay another fold.
    held_out_groups: int = 200

    # Linear and spiked classifiers.
    shrinkages: tuple[float, ...] = (1.0, 5.0)
    least_shrinkage: float = 0.2  # is tried too,
    samples_per_feature: float = 2  # from this many samples on. With fewer, small eigenvalues are noise.
    spike_share: float = 0.3  # of a class's own eigenvalues, added to the pooled covariance
    # Subspace iterations for all classes together, and the fewest for each. Few classes can afford to
    # resolve spikes near the edge of the bulk.
    all_iterations: int = 48
    fewest_iterations: int = 4

    # Discriminative spikes.
    samples_for_squares: int = 20  # per class, for the small search
    ample_samples: int = 100  # per class, for the ample one
    small_search = Search(components=64, rounds=1)
    ample_search = Search(components=128, rounds=2)
    many_samples: int = 10_000
    few_classes: int = 20  # More classes make the widest search too slow.
    most_squares: int = 800  # The fit's cost grows with its square.
    samples_per_square: int = 3
    squares_ridge: float = 0.5  # times the ridge of the embeddings themselves
    logistic_products: float = 5e10  # multiplications that all the steps together may spend on one pass
    # Training errors are optimistic. A ridge above the features' mean variance of 1 keeps the steps to the
    # few strong directions, where that matters least.
    logistic_ridge: float = 2.0

    # Stacking. The penalties act on the weights of scores that have unit spread.
    cosine_prior_weight: float = 1.0  # These two have the least to estimate.
    linear_prior_weight: float = 0.7
    stacking_ridge: float = 0.2
    stacking_pull: float = 20.0  # towards the prior's proportions
    stacking_reach: float = 4.0  # the gain in log-likelihood at which that pull lets go
    # A smaller class loses so much to a fold that its held-out samples misjudge the base classifiers.
    samples_to_rank: float = 3.5

    novelty_discount: float = 0.8  # of the squared distance along a class's top spikes

    # Self-training on unlabeled samples.
    pool_components: int = 256
    pool_samples: int = 20_000  # A larger pool adds time and no accuracy.
    pool_per_class: int = 12  # A smaller pool counts in proportion.
    pool_neighbors: int = 5
    pool_rounds: int = 6
    pool_sharpness: float = 9  # turns scores of unit spread into the logits of pseudo-labels
    pool_memory: float = 0.15  # the share of the supervised scores in those logits, which limits drift
    pool_smoothing: float = 3  # times the neighbors' mean probabilities
    pool_weight: float = 4  # The pool weighs at most this many times the labeled samples.
    pool_ridge: float = 0.4  # times the mean variance
    pool_cosine: float = 0.6  # the cosine classifier's share, beside LDA
    supervised_prior_weight: float = 0.6
    pool_prior_weight: float = 2.0
    pool_caution: float = 0.6  # times those weights, where no sample can be held out to calibrate them
    # A pool whose RV coefficient with the labeled samples is under the first figure is from another
    # distribution, and is not used. It counts in full from the second.
    pool_overlap: tuple[float, float] = (0.55, 0.75)

    # Multi-label classification.
    label_ridges: tuple[float, ...] = (0.2, 1.0, 5.0)  # on samples of unit length
    label_squares: int = 256  # per round, shared among the labels
    label_held_out_samples: int = 2000  # Positives are rare, so each label's calibration needs many.
    label_weight_ridge: float = 0.2  # The stacking's penalties, on the weights,
    label_slope_ridge: float = 20.0  # on each label's slope,
    label_bias_ridge: float = 1.0  # and on its bias.


TUNED = Constants()
