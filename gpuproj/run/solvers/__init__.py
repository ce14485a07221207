"""The solvers that the driver calls on, behind one interface. They only propose."""
