"""The adversary, whose blocks are eliminated from the Newton system."""
