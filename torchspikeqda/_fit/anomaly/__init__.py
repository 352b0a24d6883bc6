"""The model of normal samples, and its calibration."""
