"""The adversary that picks a box for each sample from a menu, at a fee.

A sample's level is a tree, with one kind of *node* for each operation:

    max over pieces ( intercept + Σ over groups of coordinates ( max over options ( the gain in its box − β·fee ) ) )

Each node has a level for each of its samples, and passes the mass that they supply down to the nodes below it. Once
those are eliminated, a level follows the node's variables θ and that mass:

    dy = (level row)·θ − κ·d supply + (its offset)                                                             (18)
"""
