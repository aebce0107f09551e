"""What every layer shares: fields, the batch of trades, checks and arrays."""
