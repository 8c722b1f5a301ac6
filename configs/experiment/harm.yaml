name: harm
repetitions: 60 # of one window
pooled: 12 # and of ten
