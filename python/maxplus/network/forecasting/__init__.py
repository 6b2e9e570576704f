"""Forecasts: the distribution of each future event's delay, given the actual times so far."""
