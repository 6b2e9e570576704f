"""The builder, which turns the trips of a timetable into a network."""
