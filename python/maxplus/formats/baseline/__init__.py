"""The baseline record, by which a written file keeps its baseline and what its format omits."""
