"""Retiming: small shifts of event times that reduce the mean delay."""
