"""Every constant of the method that was chosen by experiment. An ablation is `Constants(name=value)`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # Outliers. The threshold lies this many times as far above the third quartile of the log-distances as
    # the median lies below it: 4.7 standard deviations for log-normal distances, so a heavy tail widens it.
    outlier_spread: float = 6
    outlier_gap: float = 2  # An outlier also lies this many times as far out as the ordinary samples' edge.
    outlier_share: float = 0.05  # Any more are a part of the distribution.
    outlier_burst_gap: float = 4  # In a stream, outliers may fill much of what has arrived so far.
    cluster_size: float = 4  # This many far samples that lie together and share a label are no outliers,
    cluster_reach: float = 100  # unless they are so many median distances out that they swamp the others.

    # Weights. A sample this many times heavier than is usual in its class is a recurring input, such as a
    # canned message. It is never held out, and its excess does not lower the effective sample size.
    heavy_weight: float = 20

    # Feature scaling.
    scaling_powers: tuple[float, ...] = (0, 0.5, 1)  # of each feature's standard deviation, to divide by
    scaling_floor: float = 0.3  # times a low variance, so that nearly constant features stay small
    scaling_unevenness: float = 0.25  # Variances more alike than this (log of AM / GM) are left alone.
    scaling_clearly_uneven: float = 2.5  # Past this, scaling needs no margin to win.
    scaling_samples: tuple[int, int] = (300, 600)  # that choose the power, for a small and a large set
    scaling_ridge: float = 1.0  # of the regression that scores a power, on samples of unit length
    scaling_margin: float = 0.03  # the share of the error that power 1 must save

    # Cross-validation.
    folds: int = 5
    held_out_samples: int = 1600  # More change the stacking weights too little to repay another fold.
    held_out_groups: int = 200

    # Linear and spiked classifiers.
    shrinkages: tuple[float, ...] = (0.2, 1.0, 5.0)
    samples_per_feature: float = 2  # With fewer, small eigenvalues are noise: the least shrinkage is dropped.
    spike_share: float = 0.3  # of a class's own eigenvalues, added to the pooled covariance
    # Subspace iterations for all classes together, and the fewest for each. Few classes can afford to
    # resolve spikes near the edge of the bulk.
    iterations: tuple[int, int] = (48, 4)

    # Discriminative spikes. A tuple runs from a small set to a large one.
    samples_per_class: tuple[int, int] = (20, 100)  # for one round, and for two
    many_samples: int = 10_000
    few_classes: int = 20  # More classes make the widest search too slow.
    searched_components: tuple[int, ...] = (64, 128, 256)
    most_squares: int = 800  # The fit's cost grows with its square.
    samples_per_square: int = 3
    hard_samples: tuple[int, int] = (3, 5)  # behind a class's directions, in mean class sizes
    product_ridge: tuple[float, float] = (2.0, 8.0)  # of the errors' regression on products of components
    squares_ridge: float = 0.5  # times the ridge of the embeddings themselves
    logistic_steps: tuple[int, ...] = (2, 2, 7, 7)  # The last is for a set past the memory budget.
    logistic_products: float = 5e10  # multiplications that all the steps together may spend on one pass
    # Training errors are optimistic. A ridge above the features' mean variance of 1 keeps the steps to the
    # few strong directions, where that matters least.
    logistic_ridge: float = 2.0
    # The steps start from the linear classifier's logits times this. Many samples can relearn most of it.
    logistic_starts: tuple[float, ...] = (1, 1, 0.1, 1)

    # Stacking. The penalties act on the weights of scores that have unit spread.
    prior_weights: tuple[float, float] = (1.0, 0.7)  # cosine and linear, which have the least to estimate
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
    pool_prior_weights: tuple[float, float] = (0.6, 2.0)  # supervised and self-trained
    pool_caution: float = 0.6  # times those weights, where no sample can be held out to calibrate them
    # A pool whose RV coefficient with the labeled samples is under the first figure is from another
    # distribution, and is not used. It counts in full from the second.
    pool_overlap: tuple[float, float] = (0.55, 0.75)

    # Multi-label classification.
    label_ridges: tuple[float, ...] = (0.2, 1.0, 5.0)  # on samples of unit length
    label_squares: int = 256  # per round, shared among the labels
    label_held_out_samples: int = 2000  # Positives are rare, so each label's calibration needs many.
    label_penalties: tuple[float, float, float] = (0.2, 20.0, 1.0)  # on the weights, slopes and biases


TUNED = Constants()
