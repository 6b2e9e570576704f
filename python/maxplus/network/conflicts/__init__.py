"""The tracks and platforms that trains use in turn, and the arcs that order two trains there."""
