"""What a live panel is given besides ticks: history, calendars, and changes of symbols."""
