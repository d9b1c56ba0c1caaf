"""What keeps programs, commands and folders of earlier releases working.

`moved.py` is the table of old names, and `importer.py` serves them with a `DeprecationWarning`.
The other modules are adapters: old signatures on top of today's code.
"""
