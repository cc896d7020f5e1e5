"""Private. Questions about an answer: what can happen under a policy, and what other limits would cost."""
