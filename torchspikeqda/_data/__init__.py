"""From batches, loaders and ranks to weighted statistics."""
