"""What a picture model can be fitted to do, in a file each. `task.py` says what such a file provides."""
