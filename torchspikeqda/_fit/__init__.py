"""From weighted samples to the coefficients of a quadratic classifier. Start reading at `fit.py`."""
