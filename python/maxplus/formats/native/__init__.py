"""The project's own format: a directory with network.toml, events.csv and activities.csv."""
