"""The timetables of railML 2.0 to 2.5 (https://wiki2.railml.org)."""
