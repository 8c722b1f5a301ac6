# Your prices or returns. The options after `window` are those of drlayers.read_returns.
name: file
path: ???
window: 120 # the latest periods to use, or null for all
kind: auto
table: null
column: null
assets: null
exclude: []
gaps: merge
dayfirst: null
date_format: null
decimal: null
delimiter: null
encoding: null
header: null
missing: []
max_megabytes: 50
