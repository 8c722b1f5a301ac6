name: stress
problems: 1000
compared: 40 # how many answers to check against Clarabel's
files: [] # of real returns, or folders of them, to draw windows from
