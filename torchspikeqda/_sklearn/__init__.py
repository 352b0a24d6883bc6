"""The steps of the scikit-learn estimator in `torchspikeqda.sklearn`."""
