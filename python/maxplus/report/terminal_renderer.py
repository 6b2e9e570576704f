"""Render a view in the terminal. Text is never interpreted as markup or as an escape sequence."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from rich import box
from rich.cells import cell_len, set_cell_size
from rich.console import Console, JustifyMethod
from rich.padding import Padding
from rich.table import Table as RichTable
from rich.text import Text

from maxplus._utils.formatting import escape_control_characters, format_count, format_time
from maxplus.report.view import (
    Bullets,
    Facts,
    Form,
    Node,
    Paragraph,
    Section,
    Table,
    TimeGrid,
    View,
    select_nodes,
)

SCREEN_HEIGHT = 40

_DEFAULT_SIZE = (110, 24)
_INDENT = 2
# While a screen has more sections than this, a section is dropped before a list is cut to one item.
_MAX_SECTIONS_WITH_SINGLE_ITEMS = 6


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Raise the error for the command to handle. Rich would exit with 1, "infeasible" here."""
        raise BrokenPipeError


@dataclass
class _Block:
    """A block whose height is adjustable: `render(n)` returns its lines with the first n items."""

    render: Callable[[int], list[Text]]
    item_count: int = 1

    def __post_init__(self) -> None:
        self.render = cache(self.render)

    @property
    def height(self) -> int:
        """The number of lines with the current `item_count`."""
        return len(self.render(self.item_count))


@dataclass
class _Group:
    """The blocks of one section, which are dropped together."""

    blocks: list[_Block]
    is_optional: bool = False


def make_console(*, stderr: bool = False) -> Console:
    """Return a console for standard output or `stderr` that prints text literally."""
    width = shutil.get_terminal_size(_DEFAULT_SIZE).columns
    return _Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def make_text(text: str, style: str = "") -> Text:
    """Return `text` for rich, with its control characters escaped.

    `style` is a rich style, such as "bold". Markup in `text` is not interpreted.
    """
    return Text(escape_control_characters(text), style)


def print_view(view: View, *, verbose: bool, next_step: str = "") -> None:
    """Print `view` to standard output: in full if `verbose`, or else within one screen.

    `next_step` is printed last and is never wrapped, so that a command in it can be copied.
    """
    form = Form.VERBOSE if verbose else Form.SCREEN
    headline = f"{view.name}: {view.headline}" if view.name else view.headline
    opening = _render_text(headline, "bold") + (_render_text(view.caveats) if view.caveats else [])
    header, groups = [_make_fixed_block(opening)], []
    for node in select_nodes([Facts(view.facts), *view.sections], form):
        if isinstance(node, Section):
            blocks = [_make_fixed_block([Text(), *_render_text(node.title, "bold")])]
            blocks += (block for child in node.blocks for block in _iter_blocks(child, form))
            groups.append(_Group(blocks, node.is_optional))
        else:
            header += _iter_blocks(node, form)
    if next_step:
        groups.append(_Group([_make_fixed_block([Text(), make_text(next_step)])]))
    if not verbose:
        _fit_to_screen(header, groups)
    console = make_console()
    for block in _list_blocks(header, groups):
        console.print(Text("\n").join(block.render(block.item_count)), soft_wrap=True)


def _list_blocks(header: list[_Block], groups: list[_Group]) -> list[_Block]:
    """Return the blocks of `header` and of all `groups`, in the order of printing."""
    return [*header, *(block for group in groups for block in group.blocks)]


def _fit_to_screen(header: list[_Block], groups: list[_Group]) -> None:
    """Shorten the blocks and remove `groups`, in place, until they fit one screen.

    Optional sections go first, from the end. Then the tallest lists lose their last items. If that
    is not enough, sections go from the end, except the last two: assumptions and the next step.
    """
    for block in _list_blocks(header, groups):
        block.item_count = min(block.item_count, SCREEN_HEIGHT)
    while sum(block.height for block in _list_blocks(header, groups)) > SCREEN_HEIGHT:
        min_item_count = 2 if len(groups) > _MAX_SECTIONS_WITH_SINGLE_ITEMS else 1
        reducible = [b for b in _list_blocks(header, groups) if b.item_count > min_item_count]
        if optional := [index for index, group in enumerate(groups) if group.is_optional]:
            del groups[optional[-1]]
        elif reducible:
            max(reducible, key=lambda block: block.height).item_count -= 1
        elif len(groups) > 2:
            del groups[-3]
        else:
            break


def _iter_blocks(node: Node, form: Form) -> Iterator[_Block]:
    """Yield the adjustable blocks for one block of a view."""
    is_screen = form is Form.SCREEN
    match node:
        case Paragraph(text):
            yield _make_fixed_block(_render_text(text, indent=_INDENT))
        case Facts(facts):
            pairs = [(fact.label, fact.value) for fact in facts]
            yield _Block(lambda count: _render_pairs(pairs, count, gap=2), len(pairs))
        case Bullets(items, screen_limit):
            pairs = [("-", item) for item in items]
            item_count = len(pairs[:screen_limit] if is_screen else pairs)
            yield _Block(lambda count: _render_pairs(pairs, count, gap=1), item_count)
        case Table() as table:
            if table.caption:
                yield _make_fixed_block(_render_text(table.caption, indent=_INDENT))
            limit = table.screen_limit if is_screen else table.verbose_limit
            row_count = min(table.frame.height, limit or table.frame.height)
            if table.is_indivisible:
                yield _make_fixed_block(_render_table(table, row_count, form))
            else:
                yield _Block(lambda count: _render_table(table, count, form), row_count)
        case TimeGrid() as grid if is_screen and grid.screen_limit is not None:
            row_count = min(len(grid.labels), grid.screen_limit)
            yield _Block(lambda count: _render_grid(grid, count), row_count)
        case TimeGrid() as grid:
            yield _make_fixed_block(_render_grid(grid, len(grid.labels)))


def _make_fixed_block(lines: list[Text]) -> _Block:
    """Return a block that always shows all of its `lines`."""
    return _Block(lambda _: lines)


def _render_lines(content: Text | RichTable, indent: int) -> list[Text]:
    """Lay `content` out at the terminal's width, and return its lines without trailing spaces.

    `indent` is the number of spaces before each line.
    """
    rendered = make_console().render_lines(Padding.indent(content, indent), pad=False)
    lines = [Text.assemble(*((part.text, part.style or "") for part in line)) for line in rendered]
    for line in lines:
        line.rstrip()
    return lines


def _render_text(text: str, style: str = "", indent: int = 0) -> list[Text]:
    """Return `text` as lines wrapped to the terminal, in a rich `style`, after `indent` spaces."""
    return _render_lines(make_text(text, style), indent)


def _render_omission(count: int, noun: str, remedy: str = "--verbose shows them") -> list[Text]:
    """Return a line saying that `count` items are not shown, or no line if `count` is 0.

    `noun` is the singular name of an item, and `remedy` says how to see the omitted ones.
    """
    text = f"… and {format_count(count, f'more {noun}')}; {remedy}."
    return _render_text(text, indent=_INDENT) if count else []


def _render_pairs(pairs: Sequence[tuple[str, str]], count: int, gap: int) -> list[Text]:
    """Return the first `count` (label, text) pairs as two columns, `gap` spaces apart."""
    grid = RichTable.grid(padding=(0, gap))
    grid.add_column(no_wrap=True)
    grid.add_column(overflow="fold")
    for pair in pairs[:count]:
        grid.add_row(*map(make_text, pair))
    return _render_lines(grid, _INDENT) + _render_omission(len(pairs) - count, "item")


def _render_table(table: Table, row_count: int, form: Form) -> list[Text]:
    """Return the first `row_count` rows of `table` as lines, and a note on any omitted rows."""
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in table.columns:
        justify: JustifyMethod = "right" if table.is_numeric(column) else "left"
        grid.add_column(make_text(column.header), justify=justify, overflow="fold")
    for row in table.format_rows(row_count):
        grid.add_row(*map(make_text, row))
    total = table.frame.height
    is_in_verbose = form is Form.SCREEN and total <= (table.verbose_limit or total)
    remedy = "--verbose shows them" if is_in_verbose else "--save writes them all"
    return _render_lines(grid, _INDENT) + _render_omission(total - row_count, "row", remedy)


def _render_grid(grid: TimeGrid, row_count: int) -> list[Text]:
    """Return the first `row_count` rows of `grid`, in panels that fit the terminal's width."""
    labels = [
        " ".join(escape_control_characters(label).split())
        for label in (grid.corner, *grid.labels[:row_count])
    ]
    label_width = max(map(cell_len, labels))
    cells = (format_time(time) for times in grid.times[:row_count] for time in times.tolist())
    cell_width = 1 + max(len(str(grid.column_count - 1)), *map(len, cells))
    panel_width = max((make_console().width - label_width - _INDENT - 1) // cell_width, 4)
    lines = []
    for panel in grid.format_panels(row_count, grid.column_count, panel_width):
        lines.append(Text())
        for label, (_, *row) in zip(labels, panel, strict=True):
            times = "".join(cell.rjust(cell_width) for cell in row)
            lines.append(Text(f"{' ' * _INDENT}{set_cell_size(label, label_width)} {times}"))
    return lines[1:] + _render_omission(len(grid.labels) - row_count, "row")
