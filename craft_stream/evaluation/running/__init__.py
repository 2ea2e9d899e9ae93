"""Rolling each model over the origins of a history."""
