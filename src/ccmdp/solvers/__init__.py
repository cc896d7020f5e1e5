"""Private. The methods behind `auto` and `local`, one algorithm a file."""
