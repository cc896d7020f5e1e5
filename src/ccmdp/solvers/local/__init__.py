"""The local search, which finds good policies for any problem but proves nothing.

It is a projected gradient method on the decision rules, in the manner of sequential quadratic programming.
Each step linearizes every criterion, and moves each rule as far as a proximal term allows while the
linearized constraints hold (step). An ℓ1 merit function accepts the step or shortens it (descent). The
problem is not convex, so several starts are tried (multistart). With many constraints, linear programs give
the first (linearization). See Nocedal and Wright (2006), "Numerical Optimization", chapter 18, and, for
projected gradients on policies, Agarwal, Kakade, Lee and Mahajan (JMLR 22, 2021).
"""
