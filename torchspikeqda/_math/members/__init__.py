"""Closed-form classifiers, each a quadratic form, for the rules to choose from."""
