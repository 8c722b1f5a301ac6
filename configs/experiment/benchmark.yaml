name: benchmark
singles: 4 # problems timed one at a time, and the turns that a batch takes between them
repeats: 2
time_limit: 45 # seconds for each peer
parts: [routes] # any of routes, singles, threads, scaling, large, rank_orders, warm, reading, decisions, divergences, structure and written
files: [] # of many real assets, for the part "large"
