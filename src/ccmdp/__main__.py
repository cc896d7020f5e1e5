"""`python -m ccmdp`, which is the `ccmdp` command."""

from .cli import main

if __name__ == "__main__":
    main()
