"""The run folder: written atomically, and read without running anything in it."""
