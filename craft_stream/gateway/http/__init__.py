"""HTTP routes, metrics and the dashboard."""
