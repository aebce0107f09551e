"""Values a batch: plans it, sends each kind of trade to an engine, moves it to scenarios, and sums it."""
