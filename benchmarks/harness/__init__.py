"""What the scripts share: timing, tables, JSON and plots."""
