"""Closed forms, and quadratures that are nearly as quick. All work in float64."""
