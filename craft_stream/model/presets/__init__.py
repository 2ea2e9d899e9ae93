"""What each preset does with a bar, and how it makes paths of the library."""
