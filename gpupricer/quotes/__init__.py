"""Quoted prices: their bounds, their implied volatilities, and the forwards that parity gives."""
