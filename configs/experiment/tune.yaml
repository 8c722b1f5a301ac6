name: tune
across: history # where a file has enough. "window" tunes on the latest window alone
hold: null # periods for which each portfolio is kept. null is an eighth of the window
seconds: 100 # the time budget for learning across a history
