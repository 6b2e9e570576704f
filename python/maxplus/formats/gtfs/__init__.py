"""GTFS Schedule feeds (https://gtfs.org/documentation/schedule/reference/)."""
