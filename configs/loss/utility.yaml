# The utility is the least of slope * return + intercept. This one feels a loss twice as much as a gain.
name: PiecewiseUtility
slopes: [1.0, 2.0]
intercepts: [0.0, 0.0]
benchmark: null # the name of a column of the file to track
