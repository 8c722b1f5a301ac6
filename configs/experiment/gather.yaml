name: gather
sweep: ??? # a folder that holds the runs, at any depth
