"""Calibration: a delay model that is fitted to running records, and its use on a network."""
