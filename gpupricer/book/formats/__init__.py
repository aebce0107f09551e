"""From bytes to cells, and from result tables to bytes."""
