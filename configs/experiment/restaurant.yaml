name: restaurant
path: ??? # a CSV file of days: a date, features, and then the demands, as the package ddop has it
products: 7 # the last columns
steps: 60 # at most
kernels: 8 # each is trained on minibatches of its own, and their orders are averaged
