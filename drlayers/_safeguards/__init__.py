"""The numerical thresholds of a solve, each with its reason. Users set only `tolerance` and `max_iterations`.

Unless a field says otherwise it is in a program's scaled units, where the data, the loss and the variables are about
one in size. Sizes that affect only speed, such as a tile's height, stand beside the code that they tune.
"""
