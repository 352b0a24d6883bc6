"""Helpers that every other folder may use: messages, progress, precision, indexing and hashing."""
