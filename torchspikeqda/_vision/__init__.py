"""Reading pictures, embedding them, and the image classifier with its files. Start at `classifier.py`."""
