"""Dispatching: which connections to hold and which to drop after a delay."""
