"""The methods behind `auto` and `local`, a folder for each family, and what they share."""
