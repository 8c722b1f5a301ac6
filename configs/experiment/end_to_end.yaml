name: end_to_end
seeds: 2
days: 2048 # of training data
epochs: 1 # through the layer
batch_size: 64
learning_rate: 0.01
test_states: 128 # each meets 500 fresh returns
