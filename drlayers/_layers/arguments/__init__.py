"""From what a user passes to one checked, flat batch, and the settings to solve it with."""
