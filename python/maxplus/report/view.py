"""The view of a result: a tree of sections and blocks that every renderer can show.

All text in a view is literal. Each renderer escapes it, so users' text never acts as markup.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import replace
from dataclasses import dataclass
from enum import Flag, auto
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_decimal, format_time

if TYPE_CHECKING:
    from maxplus.report.figures.style import Figure


class Form(Flag):
    """The forms in which a view is rendered. Each node lists those that include it."""

    # The default output of a command: at most one screen.
    SCREEN = auto()
    # The output of --verbose.
    VERBOSE = auto()
    # The HTML report, which alone has figures.
    REPORT = auto()

    TERMINAL = SCREEN | VERBOSE
    FULL = VERBOSE | REPORT
    ALL = SCREEN | VERBOSE | REPORT


def format_value(value: object) -> str:
    """Format a table cell whose column has no formatter of its own."""
    if isinstance(value, float | Fraction):
        return "unbounded" if value == math.inf else format_decimal(value)
    return str(value)


@dataclass(frozen=True, kw_only=True)
class Node:
    """A part of a view, which appears in the given `forms`."""

    forms: Form = Form.ALL

    def select_form(self, form: Form) -> Node | None:
        """Return this node with only its content for `form`, or `None` if that is empty."""
        return self


@dataclass(frozen=True)
class Paragraph(Node):
    """A paragraph of text."""

    text: str


@dataclass(frozen=True)
class Fact(Node):
    """A value with its label."""

    label: str
    value: str


@dataclass(frozen=True)
class Facts(Node):
    """A list of labelled values."""

    items: Sequence[Fact]

    def select_form(self, form: Form) -> Facts | None:
        """Return a copy with the facts that `form` includes, or `None` if there are none."""
        items = [fact for fact in self.items if form in fact.forms]
        return replace(self, items=items) if items else None


@dataclass(frozen=True)
class Bullets(Node):
    """A list of sentences, of which one screen shows at most `screen_limit`."""

    items: Sequence[str]
    screen_limit: int | None = None

    def select_form(self, form: Form) -> Bullets | None:
        """Return this list, which is the same in every form, or `None` if it is empty."""
        return self if self.items else None


@dataclass(frozen=True)
class Column(Node):
    """A column of a table: its `name` in the data frame, its header, and its cell formatter."""

    name: str
    header: str
    formatter: Callable[[Any], str] = format_value


@dataclass(frozen=True)
class Table(Node):
    """A table, whose cells are formatted only when they are rendered.

    Attributes:
        frame: The values.
        columns: The columns to show; by default all, with their names as headers. A column
            without any value is omitted.
        screen_limit: The most rows on one screen; `None` for as many as fit.
        verbose_limit: The most rows with --verbose; `None` for all.
        is_indivisible: Whether one screen shows every row, even when space is short.
        scroll_threshold: A report shows a table with more rows than this in a scrolling box.
        caption: An explanation, which one screen omits.
    """

    frame: pl.DataFrame
    columns: Sequence[Column] = ()
    screen_limit: int | None = None
    verbose_limit: int | None = 50
    is_indivisible: bool = False
    scroll_threshold: int = 15
    caption: str = ""

    def select_form(self, form: Form) -> Table | None:
        """Return a copy with the columns of `form` that have values, or `None` without rows."""
        frame = self.frame
        if frame.is_empty():
            return None
        columns = [
            column
            for column in self.columns or [Column(n, n.replace("_", " ")) for n in frame.columns]
            if form in column.forms and frame[column.name].null_count() < frame.height
        ]
        return replace(self, columns=columns, caption="" if form is Form.SCREEN else self.caption)

    def is_numeric(self, column: Column) -> bool:
        """Return whether `column` holds numbers, which are aligned to the right."""
        return self.frame.schema[column.name].is_numeric()

    def format_rows(self, row_count: int) -> list[tuple[str, ...]]:
        """Return the text of each cell in the first `row_count` rows."""
        head = self.frame.head(row_count)
        cells = (
            ["" if value is None else column.formatter(value) for value in head[column.name]]
            for column in self.columns
        )
        return list(zip(*cells, strict=True))


@dataclass(frozen=True)
class TimeGrid(Node):
    """A matrix of clock times with numbered columns, as in a printed timetable.

    Attributes:
        corner: The label of the header row, which says what the columns count.
        labels: The label of each row.
        times: For each row, the minutes after midnight in each column.
        screen_limit: The most rows on one screen, which may be cut further to fit; `None` shows
            the grid complete or not at all.
    """

    corner: str
    labels: Sequence[str]
    times: Sequence[NDArray[np.float64]]
    screen_limit: int | None = None

    @property
    def column_count(self) -> int:
        """The number of times in each row."""
        return len(self.times[0])

    def format_panels(
        self, row_count: int, column_count: int, panel_width: int
    ) -> Iterator[list[list[str]]]:
        """Yield the first rows and columns as text, in equal panels of at most `panel_width` times.

        A panel is a list of rows. Its first row is the header, and its first column the labels.
        `row_count` and `column_count` are the numbers of rows and of time columns to include.
        """
        step = math.ceil(column_count / math.ceil(column_count / panel_width))
        rows = list(zip(self.labels[:row_count], self.times, strict=False))
        for start in range(0, column_count, step):
            stop = min(start + step, column_count)
            yield [
                [self.corner, *map(str, range(start, stop))],
                *([label, *map(format_time, times[start:stop].tolist())] for label, times in rows),
            ]


@dataclass(frozen=True)
class Plot(Node):
    """A plotly figure. Build it inside a `Deferred` for `Form.REPORT`."""

    figure: Figure


@dataclass(frozen=True)
class Deferred(Node):
    """Sections or blocks that are costly, and are built only for a form that includes them."""

    build: Callable[[], Iterable[Node]]


@dataclass(frozen=True)
class Section(Node):
    """A heading above blocks. It is omitted if all of them are empty.

    When one screen is too short, sections that are `is_optional` go before any list is cut.
    """

    title: str
    blocks: Sequence[Node]
    is_optional: bool = False

    def select_form(self, form: Form) -> Section | None:
        """Return a copy with the non-empty blocks of `form`, or `None` if there are none."""
        blocks = select_nodes(self.blocks, form)
        return replace(self, blocks=blocks) if blocks else None


@dataclass(frozen=True, kw_only=True)
class View:
    """Everything that is shown of one result.

    Attributes:
        name: The name of the timetable or problem, or "" if the headline needs none.
        topic: What kind of result this is, for the title of a report.
        headline: The answer, in a few sentences.
        caveats: What limits the answer.
        is_favourable: Whether the answer is good or bad news, or `None` if it is neither.
        facts: The key figures, below the headline.
        sections: The sections, some of them inside `Deferred` nodes.
    """

    name: str = ""
    topic: str = ""
    headline: str
    caveats: str = ""
    is_favourable: bool | None = None
    facts: Sequence[Fact] = ()
    sections: Sequence[Node] = ()


def select_nodes(nodes: Iterable[Node], form: Form) -> list[Node]:
    """Return the non-empty `nodes` that `form` includes, with deferred ones built, recursively."""
    selected: list[Node] = []
    for node in nodes:
        if form not in node.forms:
            continue
        if isinstance(node, Deferred):
            selected += select_nodes(node.build(), form)
        elif (content := node.select_form(form)) is not None:
            selected.append(content)
    return selected


def defer_details(build: Callable[..., Iterable[Node]], *args: object) -> Deferred:
    """Return a node that calls `build(*args)` only for --verbose and for the report."""
    return Deferred(lambda: build(*args), forms=Form.FULL)


def defer_figures(build: Callable[..., Iterable[Node]], *args: object) -> Deferred:
    """Return a node that calls `build(*args)` only for the report.

    `build` imports the figure modules itself, so that other forms never import plotly.
    """
    return Deferred(lambda: build(*args), forms=Form.REPORT)


def try_plot(plot: Callable[..., Figure], *args: object, **kwargs: object) -> list[Node]:
    """Return the figure `plot(*args, **kwargs)` as a list of blocks.

    A figure that is too large is replaced by the reason. The list is empty if the result has no
    such figure, for which `plot` raises an `InputError`.
    """
    try:
        return [Plot(plot(*args, **kwargs))]
    except LimitError as error:
        return [Paragraph(f"A figure is left out: {error}.")]
    except InputError:
        return []
