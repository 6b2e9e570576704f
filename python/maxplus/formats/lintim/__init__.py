"""The periodic event-activity networks of LinTim and TimPassLib."""
