"""The callbacks and the classifier: when to refit, on what samples, and for which weights."""
