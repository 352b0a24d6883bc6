"""The saved state: its format, its migration from earlier releases, and files."""
