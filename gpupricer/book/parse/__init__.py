"""From cells to positions and markets. A row that does not hold together is marked."""
