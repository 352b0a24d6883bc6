"""The base classifiers, each a quadratic function of the embedding."""
