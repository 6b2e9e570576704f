"""Is the timetable realistic and stable, and where is its bottleneck?"""
