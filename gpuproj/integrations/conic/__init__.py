"""From the conic form that CVXPY hands over to a `Problem`, and back."""
