"""Regular schedules and realistic timetables."""
