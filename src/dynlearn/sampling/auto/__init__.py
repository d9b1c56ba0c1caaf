"""Finding out what a system is like, and from that every setting that is `auto`."""
