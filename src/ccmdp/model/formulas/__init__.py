"""The formula language: its syntax, the names that a formula can see, its value, and criteria as text."""
