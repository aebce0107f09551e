"""Runs NumPy code once on stand-ins, and turns what it did, or its adjoint, into C++ and into array code."""

from gpupricer.tracing.calls import Function
from gpupricer.tracing.program import Functions, Inputs, Program, Regression, Trace, trace
from gpupricer.tracing.reverse import height, mills, slopes, where_needed
from gpupricer.tracing.values import size_term

__all__ = [
    "Function", "Functions", "Inputs", "Program", "Regression", "Trace", "height", "mills", "size_term", "slopes",
    "trace", "where_needed",
]  # fmt: skip
