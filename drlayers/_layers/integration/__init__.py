"""A call as one opaque operation, for torch's transforms and its compiler."""
