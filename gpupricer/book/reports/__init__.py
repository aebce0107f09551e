"""The table that each command writes."""
