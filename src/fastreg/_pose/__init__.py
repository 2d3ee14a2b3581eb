"""The only place that reads users' input. Every error names the argument."""
