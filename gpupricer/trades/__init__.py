"""Positions, and the batch of trades that they become on a market."""
