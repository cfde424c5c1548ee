"""Numerical functions on arrays. Nothing here knows a method, a file or a framework."""
