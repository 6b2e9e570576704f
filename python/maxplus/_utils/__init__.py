"""Arrays, validation, ticks, formatting, diagnostics and results, for every other package."""
