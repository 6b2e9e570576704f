"""Example files that are bundled with the package."""

from pathlib import Path as _Path

from maxplus._utils.validation import validate_choice as _validate_choice

__all__ = ["names", "path"]


def _list_examples() -> dict[str, _Path]:
    return {entry.stem: entry for entry in sorted((_Path(__file__).parent / "data").iterdir())}


def names() -> list[str]:
    """List the bundled examples.

    Returns:
        The names that `path` and `maxplus example` accept.

    Examples:
        >>> import maxplus as mp
        >>> mp.examples.names()[:3]
        ['angers', 'assumptions', 'junction']
    """
    return list(_list_examples())


def path(name: str) -> _Path:
    """Locate a bundled example.

    Args:
        name: One of `names()`.

    Returns:
        The path of the example's file or directory, inside the installed package.

    Raises:
        InputError: If no example has this name.

    Examples:
        >>> import maxplus as mp
        >>> mp.examples.path("varden").name
        'varden.csv'
    """
    examples = _list_examples()
    return examples[_validate_choice(name, "the example", examples)]
