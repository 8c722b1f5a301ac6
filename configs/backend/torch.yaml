defaults:
  - auto
  - _self_

name: torch
