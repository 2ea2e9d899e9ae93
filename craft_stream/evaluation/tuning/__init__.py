"""The rolling-validation search for better settings."""
