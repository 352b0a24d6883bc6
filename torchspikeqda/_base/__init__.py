"""What the heads share. Start at `head.py`, which joins the other files' parts into one class."""
