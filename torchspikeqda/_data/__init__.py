"""Statistics: their store, their saved form, and merging them across ranks."""
