"""The rules: pure functions from a training set to quadratic forms."""
