"""Runs a payoff's NumPy once on stand-ins, and turns what it did into C++ and into array code."""

from gpupricer.tracing.calls import Function
from gpupricer.tracing.program import Functions, Inputs, Program, Regression, Trace, trace
from gpupricer.tracing.values import size_term

__all__ = ["Function", "Functions", "Inputs", "Program", "Regression", "Trace", "size_term", "trace"]
