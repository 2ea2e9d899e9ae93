"""The event loop: each panel's pipeline, and which process owns it."""
