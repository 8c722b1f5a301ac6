name: tune
across: history # simulated, or where a file has enough. "window" tunes on the latest window alone
hold: null # periods for which each portfolio is kept. null is an eighth of a file's window, or five simulated ones
seconds: 100 # the time budget for learning across a history
windows: 100 # how many a simulated history has
fresh: 150 # new simulated windows, on which the true regret is measured
confidence: 0.9 # of the calibrated bounds on the next loss, or null for none
