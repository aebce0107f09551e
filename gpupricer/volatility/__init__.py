"""Implied volatility surfaces, Dupire's local volatility, and Andreasen and Huge's interpolation."""
