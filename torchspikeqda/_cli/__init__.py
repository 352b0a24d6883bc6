"""The command: its arguments, its tables and pictures, and its exit codes. Start at `main.py`."""
