"""Models, problems and policies from files, arrays, functions and other tools.

`formats` picks the reader of a model's file. `description` loads a problem from the keys of a problem file or
the flags of a command. `tables/` holds the readers of cells and sheets.
"""
