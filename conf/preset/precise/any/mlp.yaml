width: auto
depth: auto
