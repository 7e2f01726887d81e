"""The graph of a calibration."""
