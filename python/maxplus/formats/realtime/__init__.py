"""GTFS-Realtime trip updates (https://gtfs.org/documentation/realtime/reference/)."""
