"""Reordering: dispatching that may also change the order of trains."""
