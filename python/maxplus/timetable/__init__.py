"""Timetables: their trips and calls, edits, period detection, and running records."""
