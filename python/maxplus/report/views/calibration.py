"""The view of a calibration."""

import polars as pl

from maxplus.network.calibration.calibration import Calibration
from maxplus.network.delays.formatting import format_percent, format_rounded_duration
from maxplus.report.view import (
    Bullets,
    Column,
    Fact,
    Form,
    Node,
    Section,
    Table,
    View,
    defer_figures,
    try_plot,
)

_SEGMENT_COLUMNS = (Column("segment", "segment"), Column("trains", "trains"))
_SUPPLEMENT_CAPTION = (
    "The supplement is the scheduled time minus the minimum time. A train leaves it unused to the "
    "extent that it arrives early."
)


def build_calibration_view(result: Calibration) -> View:
    """Return the validation of a calibration, and where time is lost or left unused."""
    segments = _label_segments(result.places)
    facts = [Fact("Records", result.records_description)]
    if result.forecast_error is not None and result.persistence_error is not None:
        forecast, persistence = map(
            format_rounded_duration, (result.forecast_error, result.persistence_error)
        )
        facts.append(Fact("Forecast error", f"{forecast}; if delays just stay, {persistence}"))
    return View(
        name=result.name,
        topic="calibration",
        headline=result.verdict,
        is_favourable=result.passed,
        facts=facts,
        sections=[
            Section(
                "Validation on the arrivals that were held back",
                [_make_validation_table(result.check)],
            ),
            Section("Figures", [defer_figures(_plot_calibration, result, segments)]),
            Section(
                "Validation by stop, the largest error first", [_make_stop_table(result.stops)]
            ),
            Section("Where the most time is lost", [_make_loss_table(segments)]),
            Section(
                "Where the running time supplement is least used",
                [_make_supplement_table(segments)],
            ),
            Section("Warnings", [Bullets(result.warnings)], forms=Form.REPORT),
        ],
    )


def _label_segments(segments: pl.DataFrame) -> pl.DataFrame:
    """Add a column `segment`, whose labels distinguish segments between the same two stops."""
    start, end = (
        pl.when(f"{side}_passing")
        .then(pl.format("{} (pass)", f"{side}_stop"))
        .otherwise(f"{side}_stop")
        for side in ("from", "to")
    )
    label = (
        pl.when(pl.col("kind") == "run")
        .then(pl.format("{} to {}", start, end))
        .otherwise(pl.format("{} at {}, towards {}", "kind", "from_stop", "to_stop"))
    )
    return segments.with_columns(segment=label)


def _make_validation_table(check: pl.DataFrame) -> Table:
    """Return the real and the predicted figures: first those in the verdict, then the tail."""
    figures = {name: values for name, *values in check.rows()}
    rows = []
    if figures:
        for minutes in (3, 15, 1, 5, 10, 30):
            rows.append(
                (f"within {minutes} min", *map(format_percent, figures[f"punctual_{minutes}"]))
            )
        rows.insert(1, ("mean delay", *map(format_rounded_duration, figures["mean_delay"])))
    return Table(
        pl.DataFrame(rows, ["figure", "actual", "predicted"], orient="row"), screen_limit=3
    )


def _make_stop_table(stops: pl.DataFrame) -> Table:
    """Return the validation by stop, sorted by the error in the number of punctual arrivals."""
    share_error = (pl.col("predicted_punctual_3") - pl.col("real_punctual_3")).abs()
    columns = [
        Column("stop", "stop"),
        Column("arrivals", "arrivals"),
        Column("real_punctual_3", "within 3 min", format_percent),
        Column("predicted_punctual_3", "predicted", format_percent),
        Column("real_mean_delay", "mean delay", format_rounded_duration),
        Column("predicted_mean_delay", "predicted", format_rounded_duration),
    ]
    frame = stops.sort(share_error * pl.col("arrivals"), descending=True, maintain_order=True)
    return Table(frame, columns, 3)


def _make_loss_table(segments: pl.DataFrame) -> Table:
    """Return the segments on which delays grow, with their share of all such growth."""
    total_loss = pl.col("lost") * pl.col("trains")
    frame = segments.filter(pl.col("lost") > 0).with_columns(share=total_loss / total_loss.sum())
    columns = [
        *_SEGMENT_COLUMNS,
        Column("lost", "lost per train", format_rounded_duration),
        Column("share", "share of all losses", format_percent),
    ]
    return Table(frame, columns, 4)


def _make_supplement_table(segments: pl.DataFrame) -> Table:
    """Return the runs that leave more than a third of their supplement unused."""
    supplement, unused = pl.col("supplement"), pl.col("unused")
    frame = segments.filter(pl.col("kind") == "run", supplement > 0, unused > supplement / 3)
    frame = frame.sort(unused * pl.col("trains"), descending=True, maintain_order=True)
    durations = (
        Column(name, name, format_rounded_duration) for name in ("scheduled", "minimum", "unused")
    )
    return Table(frame, [*_SEGMENT_COLUMNS, *durations], 3, caption=_SUPPLEMENT_CAPTION)


def _plot_calibration(result: Calibration, segments: pl.DataFrame) -> list[Node]:
    """Return the figures of the validation, and of the losses in the labelled `segments`."""
    from maxplus.report.figures.calibration import (
        plot_time_losses,
        plot_validation_by_stop,
        plot_validation_tail,
    )

    return [
        *try_plot(plot_validation_by_stop, result),
        *try_plot(plot_validation_tail, result),
        *try_plot(plot_time_losses, segments, result.days),
    ]
