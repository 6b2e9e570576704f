"""Write docs/reference from the docstrings and the commands' help. `make docs` runs it."""

import importlib
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import click

from maxplus.cli import main

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "reference"
MODULES = (
    "maxplus",
    *(f"maxplus.{n}" for n in ("network", "jit", "plans", "formats", "report", "examples")),
)
NOTICE = "<!-- Made by tools/reference.py: edit the source, and run `make docs`. -->"
_SECTION = re.compile(r"^(\w+):\n((?:    .*\n|\n(?=    ))+)", re.MULTILINE)


def pages() -> dict[Path, str]:
    """Return the text of each page."""
    found = {f"{name}.md": _module(name) for name in MODULES} | {"commands.md": _commands()}
    return {FOLDER / name: "\n\n".join([NOTICE, *parts]) + "\n" for name, parts in found.items()}


def _module(name: str) -> Iterator[str]:
    module = importlib.import_module(name)
    yield f"# {name}"
    yield _markdown(module)
    things = {key: getattr(module, key) for key in module.__all__}
    for key in sorted(things, key=lambda key: (inspect.isclass(things[key]), key)):
        thing = things[key]
        yield f"## {key}"
        if inspect.ismodule(thing):
            listed = thing.__name__ in MODULES
            yield (
                _markdown(thing).split("\n\n")[0]
                + f" See [its page]({thing.__name__}.md)." * listed
            )
            continue
        is_error = inspect.isclass(thing) and issubclass(thing, BaseException)
        signature = "" if is_error else _signature(thing)
        yield from [f"```py\n{key}{signature}\n```"] if signature else []
        yield _markdown(thing)
        if inspect.isclass(thing):
            yield from _members(key, thing)


def _members(name: str, owner: type) -> Iterator[str]:
    own = [base for base in owner.__mro__ if base.__module__.startswith("maxplus")]
    members = {key: value for base in reversed(own) for key, value in vars(base).items()}
    fields = [key for base in reversed(own) for key in inspect.get_annotations(base)]
    told = inspect.getdoc(owner) or ""
    if rest := [f"`{key}`" for key in dict.fromkeys(fields) if key[0] != "_" and key not in told]:
        yield f"Further attributes: {', '.join(rest)}."
    for key, value in sorted(members.items()):
        if key[0] == "_" or key in fields:
            continue
        if isinstance(value, property | cached_property):
            yield f"**`{name}.{key}`**: {_markdown(getattr(owner, key))}"
        elif inspect.isroutine(member := getattr(owner, key)):
            yield f"**`{name}.{key}{_signature(member)}`**: {_markdown(member)}"
        else:
            yield f"**`{name}.{key}`**: A constant."


def _signature(thing: Any) -> str:
    """Return the parameters without types, or nothing for a class that users do not call."""
    parameters = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    if inspect.isclass(thing) and any(p.name[0] == "_" for p in parameters):
        return ""
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    return re.sub(r"<class '([\w.]+)'>|<[^>]*>", lambda found: found[1] or "…", text)


def _markdown(thing: object) -> str:
    def section(found: re.Match[str]) -> str:
        items = re.split(r"\n(?=    \S)", found[2].rstrip())
        texts = (re.sub(r"^([\w*, ]+):", r"`\1`:", " ".join(item.split())) for item in items)
        return f"*{found[1]}*\n\n" + "".join(f"- {text}\n" for text in texts)

    return _SECTION.sub(section, f"{inspect.getdoc(thing)}\n").strip()


def _commands() -> Iterator[str]:
    yield "# Commands and their options"
    top = click.Context(main, info_name="maxplus", terminal_width=100, max_content_width=100)
    commands = {name: main.get_command(top, name) for name in main.list_commands(top)}
    helps = {
        name: [_row(option) for option in command.params if isinstance(option, click.Option)]
        for name, command in commands.items()
    }
    reading = [row for row in helps["analyze"] if row in helps["convert"] and row[0] != "--json"]
    for name, command in commands.items():
        usage = " ".join(command.collect_usage_pieces(top))
        text, _, example = inspect.cleandoc(command.help).partition("\b\nExample:\n")
        yield f"## {name}"
        yield f"`maxplus {name} {usage}`"
        yield text.replace("\b\n", "").strip()
        yield f"```text\n{inspect.cleandoc(chr(10) + example)}\n```"
        reads = all(row in helps[name] for row in reading)
        yield _options([row for row in helps[name] if not (reads and row in reading)])
        yield from ["It also takes the [options for reading](#options-for-reading)."] * reads
    yield "## Options for reading"
    yield _options(reading)


def _row(option: click.Option) -> tuple[str, str]:
    """Return an option and its help, in words that do not change with click's version."""
    choices = getattr(option.type, "choices", ())
    value = "" if option.is_flag else option.metavar or "|".join(choices) or option.name.upper()
    default = f" [default: {option.default}]" if option.show_default is True else ""
    names = " / ".join([*option.opts, *option.secondary_opts])
    return f"{names} {value}".strip(), f"{option.help or ''}{default}"


def _options(rows: list[Any]) -> str:
    cells = ([" ".join(cell.split()).replace("|", " or ") for cell in row] for row in rows)
    return "\n".join(["| Option | |", "|---|---|", *(f"| `{a}` | {b} |" for a, b in cells)])


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
