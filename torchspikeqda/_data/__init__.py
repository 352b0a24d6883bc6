"""From batches, loaders and ranks to checked rows and statistics."""
