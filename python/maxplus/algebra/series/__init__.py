"""Periodic γ,δ-series, their matrices and their controllers."""
