# The method that solve picks for the problem's kind of lower level.
_target_: null
