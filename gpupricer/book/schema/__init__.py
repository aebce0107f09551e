"""What a table's headers mean, and how it writes its numbers, dates and words."""
