"""Timetable sheets in CSV or xlsx, with one row per call or per run, or one column per train."""
