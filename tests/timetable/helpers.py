"""Helpers for tests of diagnostics."""


def get_diagnostic(result, code):
    """Return the only diagnostic of `result` that has this `code`."""
    (diagnostic,) = (item for item in result.diagnostics if item.code == code)
    return diagnostic
