width: auto
depth: auto
kinks: auto
