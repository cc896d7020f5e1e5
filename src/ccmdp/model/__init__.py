"""Private. Models, terms, formulas, problems, policies and solutions: no solver and no files."""
