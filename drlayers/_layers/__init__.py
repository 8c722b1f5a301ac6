"""The layers: they check a call, build its `Program`, pick a back end and hand back the answer in natural units."""
