"""Running records: the planned and actual times of trains, over any number of days."""
