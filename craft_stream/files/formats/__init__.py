"""Files and frames as raw tables. Nothing here knows about prices."""
