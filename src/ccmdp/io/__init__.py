"""Tables, problem and policy files, and other tools' models."""
