"""From a back end's answer to what a user sees, in natural units."""
