"""Models, problems and policies from files, arrays, functions and other tools."""
