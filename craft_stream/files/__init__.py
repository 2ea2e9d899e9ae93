"""Reading users' market history."""
