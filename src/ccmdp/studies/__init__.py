"""What is done with a problem and a policy: simulation, step-by-step control, and sweeps."""
