name: benchmark
singles: 4 # problems timed one at a time
repeats: 2
time_limit: 45 # seconds for each peer
parts: [routes] # any of routes, scaling, large, rank_orders and reading
