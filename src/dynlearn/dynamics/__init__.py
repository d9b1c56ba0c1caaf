"""Vector fields, their derivatives, and ways to step them in time."""
