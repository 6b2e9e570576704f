"""Delays: propagation, recovery times and simulation."""
