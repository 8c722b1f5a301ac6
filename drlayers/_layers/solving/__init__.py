"""The policy of a solve: which path it takes, when it is repeated, and what a failure means."""
