"""Statistical forecasts that use no timetable model, and the queries on which forecasts are scored.

A query is a train that is running at a given time, paired with one of its later arrivals or passes.
"""

import numpy as np
import polars as pl

FEATURES = (
    "point",
    "to_point",
    "delay",
    "ahead",
    "overdue",
    "since",
    "time",
    "weekday",
    "last_change",
    "recent_change",
    "to_recent",
)


def extract_events(records: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each reported event of a table from `read_records`, with its name."""
    rows = records.with_row_index("row")
    is_first, is_last = (
        pl.col("row") == end.over("date", "train")
        for end in (pl.col("row").min(), pl.col("row").max())
    )
    arrival_type = pl.when("passing").then(pl.lit("pass")).otherwise(pl.lit("arr"))
    sides = (
        rows.filter(~is_first).with_columns(
            type=arrival_type, time="planned_arrival", actual="actual_arrival"
        ),
        rows.filter(~is_last & ~pl.col("passing")).with_columns(
            type=pl.lit("dep"), time="planned_departure", actual="actual_departure"
        ),
    )
    table = pl.concat(sides).drop_nulls(["time", "actual"]).sort("row", maintain_order=True)
    return table.select(
        "date",
        "train",
        "stop",
        "type",
        "time",
        "actual",
        name=pl.format("{} {} {}", "train", "stop", "type"),
        point=pl.format("{} {} {}", "line", "stop", "type"),
        delay=pl.col("actual") - pl.col("time"),
    ).unique(["date", "name"], keep="first", maintain_order=True)


def build_queries(table: pl.DataFrame, moments: pl.DataFrame) -> pl.DataFrame:
    """Return the features and the actual `change` in delay of all queries at `moments`.

    `moments` has the columns `date` and `now`.
    """
    train = "date", "train"
    table = table.with_row_index("index").with_columns(
        last_change=pl.col("delay").diff().over(train),
        recent_change=pl.col("delay").diff(4).over(train),
        end=pl.col("index").max().over(train),
        # An event is the train's latest report from its own time until any later event happens.
        until=pl.col("actual").shift(-1).cum_min(reverse=True).over(train),
    )
    latest_reports = table.join(moments, on="date").filter(
        pl.col("actual") <= pl.col("now"), pl.col("now") < pl.col("until")
    )
    pairs = latest_reports.with_columns(
        to=pl.int_ranges(pl.col("index") + 1, pl.col("end") + 1)
    ).explode("to", empty_as_null=False)
    targets = table.select(pl.col("name", "point", "type", "time", "delay").name.prefix("to_"))
    pairs = pairs.hstack(targets[pairs["to"]])
    pairs = pairs.with_columns(
        overdue=pl.col("now") - pl.col("to_time").first().over("index", "now") - pl.col("delay")
    )
    # The delay of the most recent train reported at the target point.
    recent = table.select("date", to_point="point", now="actual", to_recent="delay").sort("now")
    pairs = pairs.filter(pl.col("to_type") != "dep").sort("now")
    return pairs.join_asof(
        recent, on="now", by=["date", "to_point"], check_sortedness=False
    ).with_columns(
        ahead=pl.col("to_time") - pl.col("time"),
        since=pl.col("now") - pl.col("actual"),
        weekday=pl.col("date").dt.weekday(),
        change=pl.col("to_delay") - pl.col("delay"),
    )


def predict_by_medians(training: pl.DataFrame, queries: pl.DataFrame) -> np.ndarray:
    """Predict the change as the median for the same two points and the same bin of delay."""
    edges = pl.Series([-5.0, -2, -1, 0, 1, 2, 3, 5, 10, 20])
    training, queries = (
        t.with_columns(size=edges.search_sorted(t["delay"])) for t in (training, queries)
    )
    predictions = []
    for keys in (["point", "to_point", "size"], ["point", "to_point"]):
        medians = training.group_by(keys).agg(
            guess=pl.when(pl.len() >= 10).then(pl.col("change").median())
        )
        predictions.append(
            queries.join(medians, on=keys, how="left", maintain_order="left")["guess"]
        )
    return predictions[0].fill_null(predictions[1]).fill_null(0).to_numpy()


def predict_by_lightgbm(training: pl.DataFrame, queries: pl.DataFrame) -> np.ndarray:
    """Predict the change with boosted trees that minimise the absolute error."""
    import lightgbm

    points = pl.Enum(pl.concat([training["point"], training["to_point"]]).unique().sort())
    point_codes = pl.col("point", "to_point").cast(points, strict=False).to_physical()
    training_features, query_features = (
        t.with_columns(point_codes).select(FEATURES).to_numpy() for t in (training, queries)
    )
    data = lightgbm.Dataset(
        training_features, training["change"].to_numpy(), categorical_feature=[0, 1]
    )
    settings = {
        "objective": "l1",
        "num_leaves": 63,
        "learning_rate": 0.1,
        "min_data_in_leaf": 50,
        "verbose": -1,
        "seed": 1,
    }
    return lightgbm.train(settings, data, 200).predict(query_features)
