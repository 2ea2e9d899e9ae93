"""Files of scheduled events and of corporate actions. Start at ``schedule.py``."""
