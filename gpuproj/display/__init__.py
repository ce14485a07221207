"""How a solve is shown: the report, the plot and progress."""
