"""Nonlinear processes for the built-in benches. docs/reference/benches.md gives their sources."""
