"""Pure functions on tensors, from statistics to a quadratic form."""
