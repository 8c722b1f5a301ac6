name: harm
repetitions: 40 # of one window
pooled: 10 # and of ten
