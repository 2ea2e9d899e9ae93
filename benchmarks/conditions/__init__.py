"""Accuracy with listings, holes, holidays and scheduled events. Start at ``__main__.py``."""
