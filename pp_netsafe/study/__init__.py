"""Closed-loop runs, benchmark policies, metrics, plots and the report."""
